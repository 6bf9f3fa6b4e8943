<?xml version="1.0" encoding="UTF-8"?>
<!--
  Two TCP senders compete for one slow link: 10 Mbit/s, with a round trip of 40 ms.

    sender1 ==+
              router ==== receiver
    sender2 ==+

  Send to the receiver from one sender, then from both, and watch `ping receiver`
  as the queue fills.
-->
<rspec xmlns="http://www.geni.net/resources/rspec/3" type="request">
  <node client_id="sender1">
    <interface client_id="sender1:if0"/>
  </node>
  <node client_id="sender2">
    <interface client_id="sender2:if0"/>
  </node>
  <node client_id="router">
    <interface client_id="router:if0"/>
    <interface client_id="router:if1"/>
    <interface client_id="router:if2"/>
  </node>
  <node client_id="receiver">
    <interface client_id="receiver:if0"/>
  </node>

  <link client_id="access1">
    <interface_ref client_id="sender1:if0"/>
    <interface_ref client_id="router:if0"/>
  </link>
  <link client_id="access2">
    <interface_ref client_id="sender2:if0"/>
    <interface_ref client_id="router:if1"/>
  </link>
  <link client_id="bottleneck">
    <interface_ref client_id="router:if2"/>
    <interface_ref client_id="receiver:if0"/>
    <!-- One property a direction. Capacity is in kbit/s, latency in milliseconds. -->
    <property source_id="router:if2" dest_id="receiver:if0" capacity="10000" latency="20"/>
    <property source_id="receiver:if0" dest_id="router:if2" capacity="10000" latency="20"/>
  </link>
</rspec>
