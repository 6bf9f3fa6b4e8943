<?xml version="1.0"?>
<signed-credential xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"><credential xml:id="refa322493c88f64397b562d5b0618a2897"><type>abac</type><serial/><owner_gid/><target_gid/><uuid/><expires>2026-12-23T15:15:52Z</expires><abac><rt0><version>1.1</version><head><ABACprincipal><keyid>eb216b0a1551f2f86c3fd092dba0fe6c04be66fe</keyid><mnemonic>me</mnemonic></ABACprincipal><role>speaks_for_eb216b0a1551f2f86c3fd092dba0fe6c04be66fe</role></head><tail><ABACprincipal><keyid>1a1ed9a257fcb804cdb5464203a79081a9879f4b</keyid></ABACprincipal></tail></rt0></abac></credential>
<signatures><Signature xmlns="http://www.w3.org/2000/09/xmldsig#" xml:id="Sig_refa322493c88f64397b562d5b0618a2897">
  <SignedInfo>
    <CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"/>
    <SignatureMethod Algorithm="http://www.w3.org/2000/09/xmldsig#rsa-sha1"/>
    <Reference URI="#refa322493c88f64397b562d5b0618a2897">
      <Transforms><Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/></Transforms>
      <DigestMethod Algorithm="http://www.w3.org/2000/09/xmldsig#sha1"/>
      <DigestValue>QTq8XUGVW83WApoMwTjroQd0dag=</DigestValue>
    </Reference>
  </SignedInfo>
  <SignatureValue>Pm7e3SuffNSBoI3HcDoZoEMPeLH5rvLzwDLWBdyzWJZbL0LVUA6ZexmOjpjeCKPw
o3BFBhIub/t82U8G0jjfgorNt2IjUO/qFWklKX72zeppyXNMb+hFAwff26JUdg2P
rJ370MOk1KbuFra8LsrRrD28Kt2AMaMLmgRZ/Ug3qe9beiIh9oUuLfelwAf7o9My
jp8enycd8N2yjBOK27A2mpya0dp1yuPUxLyMKm395iaY4qhq6vCFcGW1gOIN+qfn
EqrC5oRvbKU/IO25Oe50xSJj+bhiaamhUsbag0m3EePs5HKFp+Hy9fuCAwPjv588
YbzYokNFKhK10HlAw4QbaQ==</SignatureValue>
  <KeyInfo><X509Data><X509SubjectName/><X509IssuerSerial/><X509Certificate>MIIDEzCCAfugAwIBAgIBBDANBgkqhkiG9w0BAQsFADAjMSEwHwYDVQQDDBhsYWIu
ZXhhbXBsZSthdXRob3JpdHkrc2EwHhcNMjYxMjExMTUxNTUyWhcNMjcwMzMxMTUx
NTUyWjAgMR4wHAYDVQQDDBVsYWIuZXhhbXBsZSt1c2VyK25vb3IwggEiMA0GCSqG
SIb3DQEBAQUAA4IBDwAwggEKAoIBAQCgobtnhRADfhLo1/5VumAj6yOmDuum9RZr
g5BvrgG0x50HAC+JmIT7rH/BeHedG5CrfSH6iXaiDL4/RqwciQObMLoQ7iPsgtme
yq7ohF6hnV+krz+xCPb5qxYvT019n32aBQYlNdiikk9TNdRVvMeQkHAlONWilhWQ
+dPFFonVEvg4ozxZgYLoHJzkgUQ5OLgsdqB7gXldyVUtA1sMe+Z4hWLca7lCbk8B
3K0I88hke9TmZnDtEVDHSBn55Rro6cfSMOI5pNop+g1xufbjpQscwvAoBahXd7Ol
A8LVtCeTo8fcoGINyXa/yxOD5yS/X1xTrMmI+s7TP5xHQKCyL1c5AgMBAAGjVTBT
MEYGA1UdEQQ/MD2BE3NvbWVvbmVAbGFiLmV4YW1wbGWGJnVybjpwdWJsaWNpZDpJ
RE4rbGFiLmV4YW1wbGUrdXNlcitub29yMAkGA1UdEwQCMAAwDQYJKoZIhvcNAQEL
BQADggEBAEuKXyJgAklfxUj+2pYDgEHucrYokX7OM+p+rxR7WwtFc7pgMQ4pLLE0
Q/KLKT0Dz82OTYN0n2lOddZUie1dXwIyfwCqjFkyooxRVO7Mq2Mnl8w/Sl19PHv/
ONQFmVOV09ZOAL3RuQ7bxJhhksFHzxMV788EBaKlra8Z72Ti3L5wyWwhiPu9GX24
Smu76rVLXpWBuxpFqUL3FCUeizS9WozFcyPYI3y8NMcoRsG9QEMMtrgfPcNlUj+P
Oi4ZepLzLsdt5YRvuCUuezhEXOceG5OulVqZDbkoNcfZ/CwBeJ++3OJnE6aUfsxc
TBQ4BmvDwjCvbvid4dxor9jy+EbAaUs=
</X509Certificate>
<X509Certificate>MIIDHjCCAgagAwIBAgIBAjANBgkqhkiG9w0BAQsFADAlMSMwIQYDVQQDDBpsYWIu
ZXhhbXBsZSthdXRob3JpdHkrcm9vdDAeFw0yNjEyMTExNTE1NTJaFw0yNzAzMzEx
NTE1NTJaMCMxITAfBgNVBAMMGGxhYi5leGFtcGxlK2F1dGhvcml0eStzYTCCASIw
DQYJKoZIhvcNAQEBBQADggEPADCCAQoCggEBAL10bV/CbasXuRnKAmMbqh9lBKwj
phL5KCKTX18+tXEx+7ERDb7JB+CGIZ7u7EaJX9D6hWGVA4UnOAjs57sRG3j4kMX4
j9hqWXyqO0NuXHCgRGbEywgU2ytBkPtweUhJFy863h2dkp6NtZ85+lghW5kaVBiV
ZdKngeBZxxrtv1/x/run95S9GdU2vZQuPgNgWvSVnKSt3oAWdE0N2lmT7fbFGnVR
c4sJvZdFoiX1DBP72eu5FroA6kX5dCQCzLCRXnaImRZE0sbpz+oiYgxev3xOqSX8
udyOHYi5qt7Bc+iscEfB8BQMV5FZ8mNKeodFYU6pn/eStdyWLagucplzEGUCAwEA
AaNbMFkwSQYDVR0RBEIwQIETc29tZW9uZUBsYWIuZXhhbXBsZYYpdXJuOnB1Ymxp
Y2lkOklETitsYWIuZXhhbXBsZSthdXRob3JpdHkrc2EwDAYDVR0TBAUwAwEB/zAN
BgkqhkiG9w0BAQsFAAOCAQEAkjCjd91upFw1+Bsfs8UMUv+WIi3eumrArVF2N+ZB
W/J8ruALGEBK6bGmAAzAPD87CYs/BVC4FzbIx+/Ex8jUPaJSq0K8IuFItkZDMqUO
sHoBj0nwXvKR+eBvKym5NAgZCWsKSNrfQFDwN56fYdzXeYtg5jk3JOx9rmMzAwTp
VcOp7bqynPXOCUeFlpJDZCnHv4NKr1FSC3lHHa+OnYUOLnq6pzpXqIO2HV1eYV7v
YpnD1kxlKFHA60qgc4Wkcat/Am2UoajQls3gODODhtu0/fmOjPk2jLiWOXspJppu
wYf7iwM7efxctXxUY6Z3lam0avhqQMHBReyuh9jzwTIa3Q==
</X509Certificate></X509Data><KeyValue>
<RSAKeyValue>
<Modulus>
oKG7Z4UQA34S6Nf+VbpgI+sjpg7rpvUWa4OQb64BtMedBwAviZiE+6x/wXh3nRuQ
q30h+ol2ogy+P0asHIkDmzC6EO4j7ILZnsqu6IReoZ1fpK8/sQj2+asWL09NfZ99
mgUGJTXYopJPUzXUVbzHkJBwJTjVopYVkPnTxRaJ1RL4OKM8WYGC6Byc5IFEOTi4
LHage4F5XclVLQNbDHvmeIVi3Gu5Qm5PAdytCPPIZHvU5mZw7RFQx0gZ+eUa6OnH
0jDiOaTaKfoNcbn246ULHMLwKAWoV3ezpQPC1bQnk6PH3KBiDcl2v8sTg+ckv19c
U6zJiPrO0z+cR0Cgsi9XOQ==
</Modulus>
<Exponent>
AQAB
</Exponent>
</RSAKeyValue>
</KeyValue></KeyInfo>
</Signature></signatures></signed-credential>
