<rspec xmlns="http://www.geni.net/resources/rspec/3">
  <node component_id="urn:publicid:IDN+lab.example+node+ pc1"/>
</rspec>
