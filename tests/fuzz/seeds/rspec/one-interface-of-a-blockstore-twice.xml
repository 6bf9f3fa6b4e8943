<rspec xmlns="http://www.geni.net/resources/rspec/3">
  <node client_id="a"><interface client_id="a:0"/></node>
  <node client_id="b"><interface client_id="b:0"/></node>
  <node client_id="s"><sliver_type name="emulab-blockstore"/><interface client_id="s:0"/></node>
  <link client_id="k"><interface_ref client_id="a:0"/><interface_ref client_id="s:0"/></link>
  <link client_id="l"><interface_ref client_id="b:0"/><interface_ref client_id="s:0"/></link>
</rspec>
