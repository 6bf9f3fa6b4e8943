<?xml version="1.0" encoding="UTF-8"?>
<!--
  Three nodes, each linked to the other two. Log in to a and try: ping b
-->
<rspec xmlns="http://www.geni.net/resources/rspec/3" type="request">
  <!-- A node has one interface for each link that it is on. -->
  <node client_id="a">
    <interface client_id="a:if0"/>
    <interface client_id="a:if1"/>
  </node>
  <node client_id="b">
    <interface client_id="b:if0"/>
    <interface client_id="b:if1"/>
  </node>
  <node client_id="c">
    <interface client_id="c:if0"/>
    <interface client_id="c:if1"/>
  </node>

  <!-- No address is asked for, so the links get 10.10.1.0/24, 10.10.2.0/24 and 10.10.3.0/24. -->
  <link client_id="ab">
    <interface_ref client_id="a:if0"/>
    <interface_ref client_id="b:if0"/>
  </link>
  <link client_id="bc">
    <interface_ref client_id="b:if1"/>
    <interface_ref client_id="c:if0"/>
  </link>
  <link client_id="ca">
    <interface_ref client_id="c:if1"/>
    <interface_ref client_id="a:if1"/>
  </link>
</rspec>
