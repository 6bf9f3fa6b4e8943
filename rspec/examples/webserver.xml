<?xml version="1.0" encoding="UTF-8"?>
<!--
  A web server that starts with its node, and a client. On the client:

    curl http://server:8000/
-->
<rspec xmlns="http://www.geni.net/resources/rspec/3" type="request">
  <node client_id="server">
    <interface client_id="server:if0"/>
    <services>
      <!-- Commands run in order, so one that never ends goes to the background. -->
      <execute shell="sh" command="mkdir -p /tmp/www &amp;&amp; echo 'Hello from Tessera' &gt; /tmp/www/index.html"/>
      <execute shell="sh" command="cd /tmp/www; nohup python3 -m http.server 8000 &gt; /tmp/www.log 2&gt;&amp;1 &amp;"/>
    </services>
  </node>
  <node client_id="client">
    <interface client_id="client:if0"/>
  </node>

  <link client_id="web">
    <interface_ref client_id="server:if0"/>
    <interface_ref client_id="client:if0"/>
  </link>
</rspec>
