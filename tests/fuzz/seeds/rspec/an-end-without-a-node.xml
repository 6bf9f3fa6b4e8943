<rspec xmlns="http://www.protogeni.net/resources/rspec/0.1">
  <node virtual_id="a"/>
  <node virtual_id="b"><interface virtual_id="i"/></node>
  <link virtual_id="l">
    <interface_ref virtual_interface_id="i"/>
    <interface_ref virtual_interface_id="i" virtual_node_id="a"/>
  </link>
</rspec>
