<?xml version="1.0" encoding="UTF-8"?>
<!--
  Four hosts on one switched LAN, at 10.10.1.1 to 10.10.1.4.

  On host1, `ping host2` and then `ip neigh` show ARP at work. A capture on host3
  sees the broadcast request, but not the pings.
-->
<rspec xmlns="http://www.geni.net/resources/rspec/3" type="request">
  <node client_id="host1">
    <interface client_id="host1:if0"/>
  </node>
  <node client_id="host2">
    <interface client_id="host2:if0"/>
  </node>
  <node client_id="host3">
    <interface client_id="host3:if0"/>
  </node>
  <node client_id="host4">
    <interface client_id="host4:if0"/>
  </node>

  <link client_id="lan">
    <interface_ref client_id="host1:if0"/>
    <interface_ref client_id="host2:if0"/>
    <interface_ref client_id="host3:if0"/>
    <interface_ref client_id="host4:if0"/>
    <link_type name="lan"/>
  </link>
</rspec>
