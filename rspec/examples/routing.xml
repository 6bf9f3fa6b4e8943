<?xml version="1.0" encoding="UTF-8"?>
<!--
  Two sites joined by two routers, with addresses chosen by hand.

    alice ==== r1 ==== r2 ==== bob

  Static routes are in place from the start. On alice, `ping bob` shows a TTL of 62.
  Run `sudo sysctl net.ipv4.ip_forward=0` on r1, and the replies stop.
-->
<rspec xmlns="http://www.geni.net/resources/rspec/3" type="request">
  <node client_id="alice">
    <interface client_id="alice:if0">
      <ip address="192.168.1.10" netmask="255.255.255.0" type="ipv4"/>
    </interface>
  </node>
  <node client_id="r1">
    <interface client_id="r1:if0">
      <ip address="192.168.1.1" netmask="255.255.255.0" type="ipv4"/>
    </interface>
    <interface client_id="r1:if1">
      <ip address="10.0.0.1" netmask="255.255.255.252" type="ipv4"/>
    </interface>
  </node>
  <node client_id="r2">
    <interface client_id="r2:if0">
      <ip address="10.0.0.2" netmask="255.255.255.252" type="ipv4"/>
    </interface>
    <interface client_id="r2:if1">
      <ip address="192.168.2.1" netmask="255.255.255.0" type="ipv4"/>
    </interface>
  </node>
  <node client_id="bob">
    <interface client_id="bob:if0">
      <ip address="192.168.2.10" netmask="255.255.255.0" type="ipv4"/>
    </interface>
  </node>

  <link client_id="west">
    <interface_ref client_id="alice:if0"/>
    <interface_ref client_id="r1:if0"/>
  </link>
  <link client_id="core">
    <interface_ref client_id="r1:if1"/>
    <interface_ref client_id="r2:if0"/>
  </link>
  <link client_id="east">
    <interface_ref client_id="r2:if1"/>
    <interface_ref client_id="bob:if0"/>
  </link>
</rspec>
