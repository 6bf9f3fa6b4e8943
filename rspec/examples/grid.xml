<?xml version="1.0" encoding="UTF-8"?>
<!--
  100 nodes in 10 rows and 10 columns, each linked to its neighbours: 180 links.

  Every node routes. From r0c0, `ping r9c9` crosses 18 links.
-->
<rspec xmlns="http://www.geni.net/resources/rspec/3" type="request">
  <node client_id="r0c0"><interface client_id="r0c0:e"/><interface client_id="r0c0:s"/></node>
  <node client_id="r0c1"><interface client_id="r0c1:e"/><interface client_id="r0c1:s"/><interface client_id="r0c1:w"/></node>
  <node client_id="r0c2"><interface client_id="r0c2:e"/><interface client_id="r0c2:s"/><interface client_id="r0c2:w"/></node>
  <node client_id="r0c3"><interface client_id="r0c3:e"/><interface client_id="r0c3:s"/><interface client_id="r0c3:w"/></node>
  <node client_id="r0c4"><interface client_id="r0c4:e"/><interface client_id="r0c4:s"/><interface client_id="r0c4:w"/></node>
  <node client_id="r0c5"><interface client_id="r0c5:e"/><interface client_id="r0c5:s"/><interface client_id="r0c5:w"/></node>
  <node client_id="r0c6"><interface client_id="r0c6:e"/><interface client_id="r0c6:s"/><interface client_id="r0c6:w"/></node>
  <node client_id="r0c7"><interface client_id="r0c7:e"/><interface client_id="r0c7:s"/><interface client_id="r0c7:w"/></node>
  <node client_id="r0c8"><interface client_id="r0c8:e"/><interface client_id="r0c8:s"/><interface client_id="r0c8:w"/></node>
  <node client_id="r0c9"><interface client_id="r0c9:s"/><interface client_id="r0c9:w"/></node>
  <node client_id="r1c0"><interface client_id="r1c0:n"/><interface client_id="r1c0:e"/><interface client_id="r1c0:s"/></node>
  <node client_id="r1c1"><interface client_id="r1c1:n"/><interface client_id="r1c1:e"/><interface client_id="r1c1:s"/><interface client_id="r1c1:w"/></node>
  <node client_id="r1c2"><interface client_id="r1c2:n"/><interface client_id="r1c2:e"/><interface client_id="r1c2:s"/><interface client_id="r1c2:w"/></node>
  <node client_id="r1c3"><interface client_id="r1c3:n"/><interface client_id="r1c3:e"/><interface client_id="r1c3:s"/><interface client_id="r1c3:w"/></node>
  <node client_id="r1c4"><interface client_id="r1c4:n"/><interface client_id="r1c4:e"/><interface client_id="r1c4:s"/><interface client_id="r1c4:w"/></node>
  <node client_id="r1c5"><interface client_id="r1c5:n"/><interface client_id="r1c5:e"/><interface client_id="r1c5:s"/><interface client_id="r1c5:w"/></node>
  <node client_id="r1c6"><interface client_id="r1c6:n"/><interface client_id="r1c6:e"/><interface client_id="r1c6:s"/><interface client_id="r1c6:w"/></node>
  <node client_id="r1c7"><interface client_id="r1c7:n"/><interface client_id="r1c7:e"/><interface client_id="r1c7:s"/><interface client_id="r1c7:w"/></node>
  <node client_id="r1c8"><interface client_id="r1c8:n"/><interface client_id="r1c8:e"/><interface client_id="r1c8:s"/><interface client_id="r1c8:w"/></node>
  <node client_id="r1c9"><interface client_id="r1c9:n"/><interface client_id="r1c9:s"/><interface client_id="r1c9:w"/></node>
  <node client_id="r2c0"><interface client_id="r2c0:n"/><interface client_id="r2c0:e"/><interface client_id="r2c0:s"/></node>
  <node client_id="r2c1"><interface client_id="r2c1:n"/><interface client_id="r2c1:e"/><interface client_id="r2c1:s"/><interface client_id="r2c1:w"/></node>
  <node client_id="r2c2"><interface client_id="r2c2:n"/><interface client_id="r2c2:e"/><interface client_id="r2c2:s"/><interface client_id="r2c2:w"/></node>
  <node client_id="r2c3"><interface client_id="r2c3:n"/><interface client_id="r2c3:e"/><interface client_id="r2c3:s"/><interface client_id="r2c3:w"/></node>
  <node client_id="r2c4"><interface client_id="r2c4:n"/><interface client_id="r2c4:e"/><interface client_id="r2c4:s"/><interface client_id="r2c4:w"/></node>
  <node client_id="r2c5"><interface client_id="r2c5:n"/><interface client_id="r2c5:e"/><interface client_id="r2c5:s"/><interface client_id="r2c5:w"/></node>
  <node client_id="r2c6"><interface client_id="r2c6:n"/><interface client_id="r2c6:e"/><interface client_id="r2c6:s"/><interface client_id="r2c6:w"/></node>
  <node client_id="r2c7"><interface client_id="r2c7:n"/><interface client_id="r2c7:e"/><interface client_id="r2c7:s"/><interface client_id="r2c7:w"/></node>
  <node client_id="r2c8"><interface client_id="r2c8:n"/><interface client_id="r2c8:e"/><interface client_id="r2c8:s"/><interface client_id="r2c8:w"/></node>
  <node client_id="r2c9"><interface client_id="r2c9:n"/><interface client_id="r2c9:s"/><interface client_id="r2c9:w"/></node>
  <node client_id="r3c0"><interface client_id="r3c0:n"/><interface client_id="r3c0:e"/><interface client_id="r3c0:s"/></node>
  <node client_id="r3c1"><interface client_id="r3c1:n"/><interface client_id="r3c1:e"/><interface client_id="r3c1:s"/><interface client_id="r3c1:w"/></node>
  <node client_id="r3c2"><interface client_id="r3c2:n"/><interface client_id="r3c2:e"/><interface client_id="r3c2:s"/><interface client_id="r3c2:w"/></node>
  <node client_id="r3c3"><interface client_id="r3c3:n"/><interface client_id="r3c3:e"/><interface client_id="r3c3:s"/><interface client_id="r3c3:w"/></node>
  <node client_id="r3c4"><interface client_id="r3c4:n"/><interface client_id="r3c4:e"/><interface client_id="r3c4:s"/><interface client_id="r3c4:w"/></node>
  <node client_id="r3c5"><interface client_id="r3c5:n"/><interface client_id="r3c5:e"/><interface client_id="r3c5:s"/><interface client_id="r3c5:w"/></node>
  <node client_id="r3c6"><interface client_id="r3c6:n"/><interface client_id="r3c6:e"/><interface client_id="r3c6:s"/><interface client_id="r3c6:w"/></node>
  <node client_id="r3c7"><interface client_id="r3c7:n"/><interface client_id="r3c7:e"/><interface client_id="r3c7:s"/><interface client_id="r3c7:w"/></node>
  <node client_id="r3c8"><interface client_id="r3c8:n"/><interface client_id="r3c8:e"/><interface client_id="r3c8:s"/><interface client_id="r3c8:w"/></node>
  <node client_id="r3c9"><interface client_id="r3c9:n"/><interface client_id="r3c9:s"/><interface client_id="r3c9:w"/></node>
  <node client_id="r4c0"><interface client_id="r4c0:n"/><interface client_id="r4c0:e"/><interface client_id="r4c0:s"/></node>
  <node client_id="r4c1"><interface client_id="r4c1:n"/><interface client_id="r4c1:e"/><interface client_id="r4c1:s"/><interface client_id="r4c1:w"/></node>
  <node client_id="r4c2"><interface client_id="r4c2:n"/><interface client_id="r4c2:e"/><interface client_id="r4c2:s"/><interface client_id="r4c2:w"/></node>
  <node client_id="r4c3"><interface client_id="r4c3:n"/><interface client_id="r4c3:e"/><interface client_id="r4c3:s"/><interface client_id="r4c3:w"/></node>
  <node client_id="r4c4"><interface client_id="r4c4:n"/><interface client_id="r4c4:e"/><interface client_id="r4c4:s"/><interface client_id="r4c4:w"/></node>
  <node client_id="r4c5"><interface client_id="r4c5:n"/><interface client_id="r4c5:e"/><interface client_id="r4c5:s"/><interface client_id="r4c5:w"/></node>
  <node client_id="r4c6"><interface client_id="r4c6:n"/><interface client_id="r4c6:e"/><interface client_id="r4c6:s"/><interface client_id="r4c6:w"/></node>
  <node client_id="r4c7"><interface client_id="r4c7:n"/><interface client_id="r4c7:e"/><interface client_id="r4c7:s"/><interface client_id="r4c7:w"/></node>
  <node client_id="r4c8"><interface client_id="r4c8:n"/><interface client_id="r4c8:e"/><interface client_id="r4c8:s"/><interface client_id="r4c8:w"/></node>
  <node client_id="r4c9"><interface client_id="r4c9:n"/><interface client_id="r4c9:s"/><interface client_id="r4c9:w"/></node>
  <node client_id="r5c0"><interface client_id="r5c0:n"/><interface client_id="r5c0:e"/><interface client_id="r5c0:s"/></node>
  <node client_id="r5c1"><interface client_id="r5c1:n"/><interface client_id="r5c1:e"/><interface client_id="r5c1:s"/><interface client_id="r5c1:w"/></node>
  <node client_id="r5c2"><interface client_id="r5c2:n"/><interface client_id="r5c2:e"/><interface client_id="r5c2:s"/><interface client_id="r5c2:w"/></node>
  <node client_id="r5c3"><interface client_id="r5c3:n"/><interface client_id="r5c3:e"/><interface client_id="r5c3:s"/><interface client_id="r5c3:w"/></node>
  <node client_id="r5c4"><interface client_id="r5c4:n"/><interface client_id="r5c4:e"/><interface client_id="r5c4:s"/><interface client_id="r5c4:w"/></node>
  <node client_id="r5c5"><interface client_id="r5c5:n"/><interface client_id="r5c5:e"/><interface client_id="r5c5:s"/><interface client_id="r5c5:w"/></node>
  <node client_id="r5c6"><interface client_id="r5c6:n"/><interface client_id="r5c6:e"/><interface client_id="r5c6:s"/><interface client_id="r5c6:w"/></node>
  <node client_id="r5c7"><interface client_id="r5c7:n"/><interface client_id="r5c7:e"/><interface client_id="r5c7:s"/><interface client_id="r5c7:w"/></node>
  <node client_id="r5c8"><interface client_id="r5c8:n"/><interface client_id="r5c8:e"/><interface client_id="r5c8:s"/><interface client_id="r5c8:w"/></node>
  <node client_id="r5c9"><interface client_id="r5c9:n"/><interface client_id="r5c9:s"/><interface client_id="r5c9:w"/></node>
  <node client_id="r6c0"><interface client_id="r6c0:n"/><interface client_id="r6c0:e"/><interface client_id="r6c0:s"/></node>
  <node client_id="r6c1"><interface client_id="r6c1:n"/><interface client_id="r6c1:e"/><interface client_id="r6c1:s"/><interface client_id="r6c1:w"/></node>
  <node client_id="r6c2"><interface client_id="r6c2:n"/><interface client_id="r6c2:e"/><interface client_id="r6c2:s"/><interface client_id="r6c2:w"/></node>
  <node client_id="r6c3"><interface client_id="r6c3:n"/><interface client_id="r6c3:e"/><interface client_id="r6c3:s"/><interface client_id="r6c3:w"/></node>
  <node client_id="r6c4"><interface client_id="r6c4:n"/><interface client_id="r6c4:e"/><interface client_id="r6c4:s"/><interface client_id="r6c4:w"/></node>
  <node client_id="r6c5"><interface client_id="r6c5:n"/><interface client_id="r6c5:e"/><interface client_id="r6c5:s"/><interface client_id="r6c5:w"/></node>
  <node client_id="r6c6"><interface client_id="r6c6:n"/><interface client_id="r6c6:e"/><interface client_id="r6c6:s"/><interface client_id="r6c6:w"/></node>
  <node client_id="r6c7"><interface client_id="r6c7:n"/><interface client_id="r6c7:e"/><interface client_id="r6c7:s"/><interface client_id="r6c7:w"/></node>
  <node client_id="r6c8"><interface client_id="r6c8:n"/><interface client_id="r6c8:e"/><interface client_id="r6c8:s"/><interface client_id="r6c8:w"/></node>
  <node client_id="r6c9"><interface client_id="r6c9:n"/><interface client_id="r6c9:s"/><interface client_id="r6c9:w"/></node>
  <node client_id="r7c0"><interface client_id="r7c0:n"/><interface client_id="r7c0:e"/><interface client_id="r7c0:s"/></node>
  <node client_id="r7c1"><interface client_id="r7c1:n"/><interface client_id="r7c1:e"/><interface client_id="r7c1:s"/><interface client_id="r7c1:w"/></node>
  <node client_id="r7c2"><interface client_id="r7c2:n"/><interface client_id="r7c2:e"/><interface client_id="r7c2:s"/><interface client_id="r7c2:w"/></node>
  <node client_id="r7c3"><interface client_id="r7c3:n"/><interface client_id="r7c3:e"/><interface client_id="r7c3:s"/><interface client_id="r7c3:w"/></node>
  <node client_id="r7c4"><interface client_id="r7c4:n"/><interface client_id="r7c4:e"/><interface client_id="r7c4:s"/><interface client_id="r7c4:w"/></node>
  <node client_id="r7c5"><interface client_id="r7c5:n"/><interface client_id="r7c5:e"/><interface client_id="r7c5:s"/><interface client_id="r7c5:w"/></node>
  <node client_id="r7c6"><interface client_id="r7c6:n"/><interface client_id="r7c6:e"/><interface client_id="r7c6:s"/><interface client_id="r7c6:w"/></node>
  <node client_id="r7c7"><interface client_id="r7c7:n"/><interface client_id="r7c7:e"/><interface client_id="r7c7:s"/><interface client_id="r7c7:w"/></node>
  <node client_id="r7c8"><interface client_id="r7c8:n"/><interface client_id="r7c8:e"/><interface client_id="r7c8:s"/><interface client_id="r7c8:w"/></node>
  <node client_id="r7c9"><interface client_id="r7c9:n"/><interface client_id="r7c9:s"/><interface client_id="r7c9:w"/></node>
  <node client_id="r8c0"><interface client_id="r8c0:n"/><interface client_id="r8c0:e"/><interface client_id="r8c0:s"/></node>
  <node client_id="r8c1"><interface client_id="r8c1:n"/><interface client_id="r8c1:e"/><interface client_id="r8c1:s"/><interface client_id="r8c1:w"/></node>
  <node client_id="r8c2"><interface client_id="r8c2:n"/><interface client_id="r8c2:e"/><interface client_id="r8c2:s"/><interface client_id="r8c2:w"/></node>
  <node client_id="r8c3"><interface client_id="r8c3:n"/><interface client_id="r8c3:e"/><interface client_id="r8c3:s"/><interface client_id="r8c3:w"/></node>
  <node client_id="r8c4"><interface client_id="r8c4:n"/><interface client_id="r8c4:e"/><interface client_id="r8c4:s"/><interface client_id="r8c4:w"/></node>
  <node client_id="r8c5"><interface client_id="r8c5:n"/><interface client_id="r8c5:e"/><interface client_id="r8c5:s"/><interface client_id="r8c5:w"/></node>
  <node client_id="r8c6"><interface client_id="r8c6:n"/><interface client_id="r8c6:e"/><interface client_id="r8c6:s"/><interface client_id="r8c6:w"/></node>
  <node client_id="r8c7"><interface client_id="r8c7:n"/><interface client_id="r8c7:e"/><interface client_id="r8c7:s"/><interface client_id="r8c7:w"/></node>
  <node client_id="r8c8"><interface client_id="r8c8:n"/><interface client_id="r8c8:e"/><interface client_id="r8c8:s"/><interface client_id="r8c8:w"/></node>
  <node client_id="r8c9"><interface client_id="r8c9:n"/><interface client_id="r8c9:s"/><interface client_id="r8c9:w"/></node>
  <node client_id="r9c0"><interface client_id="r9c0:n"/><interface client_id="r9c0:e"/></node>
  <node client_id="r9c1"><interface client_id="r9c1:n"/><interface client_id="r9c1:e"/><interface client_id="r9c1:w"/></node>
  <node client_id="r9c2"><interface client_id="r9c2:n"/><interface client_id="r9c2:e"/><interface client_id="r9c2:w"/></node>
  <node client_id="r9c3"><interface client_id="r9c3:n"/><interface client_id="r9c3:e"/><interface client_id="r9c3:w"/></node>
  <node client_id="r9c4"><interface client_id="r9c4:n"/><interface client_id="r9c4:e"/><interface client_id="r9c4:w"/></node>
  <node client_id="r9c5"><interface client_id="r9c5:n"/><interface client_id="r9c5:e"/><interface client_id="r9c5:w"/></node>
  <node client_id="r9c6"><interface client_id="r9c6:n"/><interface client_id="r9c6:e"/><interface client_id="r9c6:w"/></node>
  <node client_id="r9c7"><interface client_id="r9c7:n"/><interface client_id="r9c7:e"/><interface client_id="r9c7:w"/></node>
  <node client_id="r9c8"><interface client_id="r9c8:n"/><interface client_id="r9c8:e"/><interface client_id="r9c8:w"/></node>
  <node client_id="r9c9"><interface client_id="r9c9:n"/><interface client_id="r9c9:w"/></node>

  <link client_id="h00"><interface_ref client_id="r0c0:e"/><interface_ref client_id="r0c1:w"/></link>
  <link client_id="v00"><interface_ref client_id="r0c0:s"/><interface_ref client_id="r1c0:n"/></link>
  <link client_id="h01"><interface_ref client_id="r0c1:e"/><interface_ref client_id="r0c2:w"/></link>
  <link client_id="v01"><interface_ref client_id="r0c1:s"/><interface_ref client_id="r1c1:n"/></link>
  <link client_id="h02"><interface_ref client_id="r0c2:e"/><interface_ref client_id="r0c3:w"/></link>
  <link client_id="v02"><interface_ref client_id="r0c2:s"/><interface_ref client_id="r1c2:n"/></link>
  <link client_id="h03"><interface_ref client_id="r0c3:e"/><interface_ref client_id="r0c4:w"/></link>
  <link client_id="v03"><interface_ref client_id="r0c3:s"/><interface_ref client_id="r1c3:n"/></link>
  <link client_id="h04"><interface_ref client_id="r0c4:e"/><interface_ref client_id="r0c5:w"/></link>
  <link client_id="v04"><interface_ref client_id="r0c4:s"/><interface_ref client_id="r1c4:n"/></link>
  <link client_id="h05"><interface_ref client_id="r0c5:e"/><interface_ref client_id="r0c6:w"/></link>
  <link client_id="v05"><interface_ref client_id="r0c5:s"/><interface_ref client_id="r1c5:n"/></link>
  <link client_id="h06"><interface_ref client_id="r0c6:e"/><interface_ref client_id="r0c7:w"/></link>
  <link client_id="v06"><interface_ref client_id="r0c6:s"/><interface_ref client_id="r1c6:n"/></link>
  <link client_id="h07"><interface_ref client_id="r0c7:e"/><interface_ref client_id="r0c8:w"/></link>
  <link client_id="v07"><interface_ref client_id="r0c7:s"/><interface_ref client_id="r1c7:n"/></link>
  <link client_id="h08"><interface_ref client_id="r0c8:e"/><interface_ref client_id="r0c9:w"/></link>
  <link client_id="v08"><interface_ref client_id="r0c8:s"/><interface_ref client_id="r1c8:n"/></link>
  <link client_id="v09"><interface_ref client_id="r0c9:s"/><interface_ref client_id="r1c9:n"/></link>
  <link client_id="h10"><interface_ref client_id="r1c0:e"/><interface_ref client_id="r1c1:w"/></link>
  <link client_id="v10"><interface_ref client_id="r1c0:s"/><interface_ref client_id="r2c0:n"/></link>
  <link client_id="h11"><interface_ref client_id="r1c1:e"/><interface_ref client_id="r1c2:w"/></link>
  <link client_id="v11"><interface_ref client_id="r1c1:s"/><interface_ref client_id="r2c1:n"/></link>
  <link client_id="h12"><interface_ref client_id="r1c2:e"/><interface_ref client_id="r1c3:w"/></link>
  <link client_id="v12"><interface_ref client_id="r1c2:s"/><interface_ref client_id="r2c2:n"/></link>
  <link client_id="h13"><interface_ref client_id="r1c3:e"/><interface_ref client_id="r1c4:w"/></link>
  <link client_id="v13"><interface_ref client_id="r1c3:s"/><interface_ref client_id="r2c3:n"/></link>
  <link client_id="h14"><interface_ref client_id="r1c4:e"/><interface_ref client_id="r1c5:w"/></link>
  <link client_id="v14"><interface_ref client_id="r1c4:s"/><interface_ref client_id="r2c4:n"/></link>
  <link client_id="h15"><interface_ref client_id="r1c5:e"/><interface_ref client_id="r1c6:w"/></link>
  <link client_id="v15"><interface_ref client_id="r1c5:s"/><interface_ref client_id="r2c5:n"/></link>
  <link client_id="h16"><interface_ref client_id="r1c6:e"/><interface_ref client_id="r1c7:w"/></link>
  <link client_id="v16"><interface_ref client_id="r1c6:s"/><interface_ref client_id="r2c6:n"/></link>
  <link client_id="h17"><interface_ref client_id="r1c7:e"/><interface_ref client_id="r1c8:w"/></link>
  <link client_id="v17"><interface_ref client_id="r1c7:s"/><interface_ref client_id="r2c7:n"/></link>
  <link client_id="h18"><interface_ref client_id="r1c8:e"/><interface_ref client_id="r1c9:w"/></link>
  <link client_id="v18"><interface_ref client_id="r1c8:s"/><interface_ref client_id="r2c8:n"/></link>
  <link client_id="v19"><interface_ref client_id="r1c9:s"/><interface_ref client_id="r2c9:n"/></link>
  <link client_id="h20"><interface_ref client_id="r2c0:e"/><interface_ref client_id="r2c1:w"/></link>
  <link client_id="v20"><interface_ref client_id="r2c0:s"/><interface_ref client_id="r3c0:n"/></link>
  <link client_id="h21"><interface_ref client_id="r2c1:e"/><interface_ref client_id="r2c2:w"/></link>
  <link client_id="v21"><interface_ref client_id="r2c1:s"/><interface_ref client_id="r3c1:n"/></link>
  <link client_id="h22"><interface_ref client_id="r2c2:e"/><interface_ref client_id="r2c3:w"/></link>
  <link client_id="v22"><interface_ref client_id="r2c2:s"/><interface_ref client_id="r3c2:n"/></link>
  <link client_id="h23"><interface_ref client_id="r2c3:e"/><interface_ref client_id="r2c4:w"/></link>
  <link client_id="v23"><interface_ref client_id="r2c3:s"/><interface_ref client_id="r3c3:n"/></link>
  <link client_id="h24"><interface_ref client_id="r2c4:e"/><interface_ref client_id="r2c5:w"/></link>
  <link client_id="v24"><interface_ref client_id="r2c4:s"/><interface_ref client_id="r3c4:n"/></link>
  <link client_id="h25"><interface_ref client_id="r2c5:e"/><interface_ref client_id="r2c6:w"/></link>
  <link client_id="v25"><interface_ref client_id="r2c5:s"/><interface_ref client_id="r3c5:n"/></link>
  <link client_id="h26"><interface_ref client_id="r2c6:e"/><interface_ref client_id="r2c7:w"/></link>
  <link client_id="v26"><interface_ref client_id="r2c6:s"/><interface_ref client_id="r3c6:n"/></link>
  <link client_id="h27"><interface_ref client_id="r2c7:e"/><interface_ref client_id="r2c8:w"/></link>
  <link client_id="v27"><interface_ref client_id="r2c7:s"/><interface_ref client_id="r3c7:n"/></link>
  <link client_id="h28"><interface_ref client_id="r2c8:e"/><interface_ref client_id="r2c9:w"/></link>
  <link client_id="v28"><interface_ref client_id="r2c8:s"/><interface_ref client_id="r3c8:n"/></link>
  <link client_id="v29"><interface_ref client_id="r2c9:s"/><interface_ref client_id="r3c9:n"/></link>
  <link client_id="h30"><interface_ref client_id="r3c0:e"/><interface_ref client_id="r3c1:w"/></link>
  <link client_id="v30"><interface_ref client_id="r3c0:s"/><interface_ref client_id="r4c0:n"/></link>
  <link client_id="h31"><interface_ref client_id="r3c1:e"/><interface_ref client_id="r3c2:w"/></link>
  <link client_id="v31"><interface_ref client_id="r3c1:s"/><interface_ref client_id="r4c1:n"/></link>
  <link client_id="h32"><interface_ref client_id="r3c2:e"/><interface_ref client_id="r3c3:w"/></link>
  <link client_id="v32"><interface_ref client_id="r3c2:s"/><interface_ref client_id="r4c2:n"/></link>
  <link client_id="h33"><interface_ref client_id="r3c3:e"/><interface_ref client_id="r3c4:w"/></link>
  <link client_id="v33"><interface_ref client_id="r3c3:s"/><interface_ref client_id="r4c3:n"/></link>
  <link client_id="h34"><interface_ref client_id="r3c4:e"/><interface_ref client_id="r3c5:w"/></link>
  <link client_id="v34"><interface_ref client_id="r3c4:s"/><interface_ref client_id="r4c4:n"/></link>
  <link client_id="h35"><interface_ref client_id="r3c5:e"/><interface_ref client_id="r3c6:w"/></link>
  <link client_id="v35"><interface_ref client_id="r3c5:s"/><interface_ref client_id="r4c5:n"/></link>
  <link client_id="h36"><interface_ref client_id="r3c6:e"/><interface_ref client_id="r3c7:w"/></link>
  <link client_id="v36"><interface_ref client_id="r3c6:s"/><interface_ref client_id="r4c6:n"/></link>
  <link client_id="h37"><interface_ref client_id="r3c7:e"/><interface_ref client_id="r3c8:w"/></link>
  <link client_id="v37"><interface_ref client_id="r3c7:s"/><interface_ref client_id="r4c7:n"/></link>
  <link client_id="h38"><interface_ref client_id="r3c8:e"/><interface_ref client_id="r3c9:w"/></link>
  <link client_id="v38"><interface_ref client_id="r3c8:s"/><interface_ref client_id="r4c8:n"/></link>
  <link client_id="v39"><interface_ref client_id="r3c9:s"/><interface_ref client_id="r4c9:n"/></link>
  <link client_id="h40"><interface_ref client_id="r4c0:e"/><interface_ref client_id="r4c1:w"/></link>
  <link client_id="v40"><interface_ref client_id="r4c0:s"/><interface_ref client_id="r5c0:n"/></link>
  <link client_id="h41"><interface_ref client_id="r4c1:e"/><interface_ref client_id="r4c2:w"/></link>
  <link client_id="v41"><interface_ref client_id="r4c1:s"/><interface_ref client_id="r5c1:n"/></link>
  <link client_id="h42"><interface_ref client_id="r4c2:e"/><interface_ref client_id="r4c3:w"/></link>
  <link client_id="v42"><interface_ref client_id="r4c2:s"/><interface_ref client_id="r5c2:n"/></link>
  <link client_id="h43"><interface_ref client_id="r4c3:e"/><interface_ref client_id="r4c4:w"/></link>
  <link client_id="v43"><interface_ref client_id="r4c3:s"/><interface_ref client_id="r5c3:n"/></link>
  <link client_id="h44"><interface_ref client_id="r4c4:e"/><interface_ref client_id="r4c5:w"/></link>
  <link client_id="v44"><interface_ref client_id="r4c4:s"/><interface_ref client_id="r5c4:n"/></link>
  <link client_id="h45"><interface_ref client_id="r4c5:e"/><interface_ref client_id="r4c6:w"/></link>
  <link client_id="v45"><interface_ref client_id="r4c5:s"/><interface_ref client_id="r5c5:n"/></link>
  <link client_id="h46"><interface_ref client_id="r4c6:e"/><interface_ref client_id="r4c7:w"/></link>
  <link client_id="v46"><interface_ref client_id="r4c6:s"/><interface_ref client_id="r5c6:n"/></link>
  <link client_id="h47"><interface_ref client_id="r4c7:e"/><interface_ref client_id="r4c8:w"/></link>
  <link client_id="v47"><interface_ref client_id="r4c7:s"/><interface_ref client_id="r5c7:n"/></link>
  <link client_id="h48"><interface_ref client_id="r4c8:e"/><interface_ref client_id="r4c9:w"/></link>
  <link client_id="v48"><interface_ref client_id="r4c8:s"/><interface_ref client_id="r5c8:n"/></link>
  <link client_id="v49"><interface_ref client_id="r4c9:s"/><interface_ref client_id="r5c9:n"/></link>
  <link client_id="h50"><interface_ref client_id="r5c0:e"/><interface_ref client_id="r5c1:w"/></link>
  <link client_id="v50"><interface_ref client_id="r5c0:s"/><interface_ref client_id="r6c0:n"/></link>
  <link client_id="h51"><interface_ref client_id="r5c1:e"/><interface_ref client_id="r5c2:w"/></link>
  <link client_id="v51"><interface_ref client_id="r5c1:s"/><interface_ref client_id="r6c1:n"/></link>
  <link client_id="h52"><interface_ref client_id="r5c2:e"/><interface_ref client_id="r5c3:w"/></link>
  <link client_id="v52"><interface_ref client_id="r5c2:s"/><interface_ref client_id="r6c2:n"/></link>
  <link client_id="h53"><interface_ref client_id="r5c3:e"/><interface_ref client_id="r5c4:w"/></link>
  <link client_id="v53"><interface_ref client_id="r5c3:s"/><interface_ref client_id="r6c3:n"/></link>
  <link client_id="h54"><interface_ref client_id="r5c4:e"/><interface_ref client_id="r5c5:w"/></link>
  <link client_id="v54"><interface_ref client_id="r5c4:s"/><interface_ref client_id="r6c4:n"/></link>
  <link client_id="h55"><interface_ref client_id="r5c5:e"/><interface_ref client_id="r5c6:w"/></link>
  <link client_id="v55"><interface_ref client_id="r5c5:s"/><interface_ref client_id="r6c5:n"/></link>
  <link client_id="h56"><interface_ref client_id="r5c6:e"/><interface_ref client_id="r5c7:w"/></link>
  <link client_id="v56"><interface_ref client_id="r5c6:s"/><interface_ref client_id="r6c6:n"/></link>
  <link client_id="h57"><interface_ref client_id="r5c7:e"/><interface_ref client_id="r5c8:w"/></link>
  <link client_id="v57"><interface_ref client_id="r5c7:s"/><interface_ref client_id="r6c7:n"/></link>
  <link client_id="h58"><interface_ref client_id="r5c8:e"/><interface_ref client_id="r5c9:w"/></link>
  <link client_id="v58"><interface_ref client_id="r5c8:s"/><interface_ref client_id="r6c8:n"/></link>
  <link client_id="v59"><interface_ref client_id="r5c9:s"/><interface_ref client_id="r6c9:n"/></link>
  <link client_id="h60"><interface_ref client_id="r6c0:e"/><interface_ref client_id="r6c1:w"/></link>
  <link client_id="v60"><interface_ref client_id="r6c0:s"/><interface_ref client_id="r7c0:n"/></link>
  <link client_id="h61"><interface_ref client_id="r6c1:e"/><interface_ref client_id="r6c2:w"/></link>
  <link client_id="v61"><interface_ref client_id="r6c1:s"/><interface_ref client_id="r7c1:n"/></link>
  <link client_id="h62"><interface_ref client_id="r6c2:e"/><interface_ref client_id="r6c3:w"/></link>
  <link client_id="v62"><interface_ref client_id="r6c2:s"/><interface_ref client_id="r7c2:n"/></link>
  <link client_id="h63"><interface_ref client_id="r6c3:e"/><interface_ref client_id="r6c4:w"/></link>
  <link client_id="v63"><interface_ref client_id="r6c3:s"/><interface_ref client_id="r7c3:n"/></link>
  <link client_id="h64"><interface_ref client_id="r6c4:e"/><interface_ref client_id="r6c5:w"/></link>
  <link client_id="v64"><interface_ref client_id="r6c4:s"/><interface_ref client_id="r7c4:n"/></link>
  <link client_id="h65"><interface_ref client_id="r6c5:e"/><interface_ref client_id="r6c6:w"/></link>
  <link client_id="v65"><interface_ref client_id="r6c5:s"/><interface_ref client_id="r7c5:n"/></link>
  <link client_id="h66"><interface_ref client_id="r6c6:e"/><interface_ref client_id="r6c7:w"/></link>
  <link client_id="v66"><interface_ref client_id="r6c6:s"/><interface_ref client_id="r7c6:n"/></link>
  <link client_id="h67"><interface_ref client_id="r6c7:e"/><interface_ref client_id="r6c8:w"/></link>
  <link client_id="v67"><interface_ref client_id="r6c7:s"/><interface_ref client_id="r7c7:n"/></link>
  <link client_id="h68"><interface_ref client_id="r6c8:e"/><interface_ref client_id="r6c9:w"/></link>
  <link client_id="v68"><interface_ref client_id="r6c8:s"/><interface_ref client_id="r7c8:n"/></link>
  <link client_id="v69"><interface_ref client_id="r6c9:s"/><interface_ref client_id="r7c9:n"/></link>
  <link client_id="h70"><interface_ref client_id="r7c0:e"/><interface_ref client_id="r7c1:w"/></link>
  <link client_id="v70"><interface_ref client_id="r7c0:s"/><interface_ref client_id="r8c0:n"/></link>
  <link client_id="h71"><interface_ref client_id="r7c1:e"/><interface_ref client_id="r7c2:w"/></link>
  <link client_id="v71"><interface_ref client_id="r7c1:s"/><interface_ref client_id="r8c1:n"/></link>
  <link client_id="h72"><interface_ref client_id="r7c2:e"/><interface_ref client_id="r7c3:w"/></link>
  <link client_id="v72"><interface_ref client_id="r7c2:s"/><interface_ref client_id="r8c2:n"/></link>
  <link client_id="h73"><interface_ref client_id="r7c3:e"/><interface_ref client_id="r7c4:w"/></link>
  <link client_id="v73"><interface_ref client_id="r7c3:s"/><interface_ref client_id="r8c3:n"/></link>
  <link client_id="h74"><interface_ref client_id="r7c4:e"/><interface_ref client_id="r7c5:w"/></link>
  <link client_id="v74"><interface_ref client_id="r7c4:s"/><interface_ref client_id="r8c4:n"/></link>
  <link client_id="h75"><interface_ref client_id="r7c5:e"/><interface_ref client_id="r7c6:w"/></link>
  <link client_id="v75"><interface_ref client_id="r7c5:s"/><interface_ref client_id="r8c5:n"/></link>
  <link client_id="h76"><interface_ref client_id="r7c6:e"/><interface_ref client_id="r7c7:w"/></link>
  <link client_id="v76"><interface_ref client_id="r7c6:s"/><interface_ref client_id="r8c6:n"/></link>
  <link client_id="h77"><interface_ref client_id="r7c7:e"/><interface_ref client_id="r7c8:w"/></link>
  <link client_id="v77"><interface_ref client_id="r7c7:s"/><interface_ref client_id="r8c7:n"/></link>
  <link client_id="h78"><interface_ref client_id="r7c8:e"/><interface_ref client_id="r7c9:w"/></link>
  <link client_id="v78"><interface_ref client_id="r7c8:s"/><interface_ref client_id="r8c8:n"/></link>
  <link client_id="v79"><interface_ref client_id="r7c9:s"/><interface_ref client_id="r8c9:n"/></link>
  <link client_id="h80"><interface_ref client_id="r8c0:e"/><interface_ref client_id="r8c1:w"/></link>
  <link client_id="v80"><interface_ref client_id="r8c0:s"/><interface_ref client_id="r9c0:n"/></link>
  <link client_id="h81"><interface_ref client_id="r8c1:e"/><interface_ref client_id="r8c2:w"/></link>
  <link client_id="v81"><interface_ref client_id="r8c1:s"/><interface_ref client_id="r9c1:n"/></link>
  <link client_id="h82"><interface_ref client_id="r8c2:e"/><interface_ref client_id="r8c3:w"/></link>
  <link client_id="v82"><interface_ref client_id="r8c2:s"/><interface_ref client_id="r9c2:n"/></link>
  <link client_id="h83"><interface_ref client_id="r8c3:e"/><interface_ref client_id="r8c4:w"/></link>
  <link client_id="v83"><interface_ref client_id="r8c3:s"/><interface_ref client_id="r9c3:n"/></link>
  <link client_id="h84"><interface_ref client_id="r8c4:e"/><interface_ref client_id="r8c5:w"/></link>
  <link client_id="v84"><interface_ref client_id="r8c4:s"/><interface_ref client_id="r9c4:n"/></link>
  <link client_id="h85"><interface_ref client_id="r8c5:e"/><interface_ref client_id="r8c6:w"/></link>
  <link client_id="v85"><interface_ref client_id="r8c5:s"/><interface_ref client_id="r9c5:n"/></link>
  <link client_id="h86"><interface_ref client_id="r8c6:e"/><interface_ref client_id="r8c7:w"/></link>
  <link client_id="v86"><interface_ref client_id="r8c6:s"/><interface_ref client_id="r9c6:n"/></link>
  <link client_id="h87"><interface_ref client_id="r8c7:e"/><interface_ref client_id="r8c8:w"/></link>
  <link client_id="v87"><interface_ref client_id="r8c7:s"/><interface_ref client_id="r9c7:n"/></link>
  <link client_id="h88"><interface_ref client_id="r8c8:e"/><interface_ref client_id="r8c9:w"/></link>
  <link client_id="v88"><interface_ref client_id="r8c8:s"/><interface_ref client_id="r9c8:n"/></link>
  <link client_id="v89"><interface_ref client_id="r8c9:s"/><interface_ref client_id="r9c9:n"/></link>
  <link client_id="h90"><interface_ref client_id="r9c0:e"/><interface_ref client_id="r9c1:w"/></link>
  <link client_id="h91"><interface_ref client_id="r9c1:e"/><interface_ref client_id="r9c2:w"/></link>
  <link client_id="h92"><interface_ref client_id="r9c2:e"/><interface_ref client_id="r9c3:w"/></link>
  <link client_id="h93"><interface_ref client_id="r9c3:e"/><interface_ref client_id="r9c4:w"/></link>
  <link client_id="h94"><interface_ref client_id="r9c4:e"/><interface_ref client_id="r9c5:w"/></link>
  <link client_id="h95"><interface_ref client_id="r9c5:e"/><interface_ref client_id="r9c6:w"/></link>
  <link client_id="h96"><interface_ref client_id="r9c6:e"/><interface_ref client_id="r9c7:w"/></link>
  <link client_id="h97"><interface_ref client_id="r9c7:e"/><interface_ref client_id="r9c8:w"/></link>
  <link client_id="h98"><interface_ref client_id="r9c8:e"/><interface_ref client_id="r9c9:w"/></link>
</rspec>
