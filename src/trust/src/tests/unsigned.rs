//! Credentials as other federations write them, signed by `xmlsec1`.

use super::*;

const TEMPLATE: &str = r##"<Signature xml:id="Sig_ID" xmlns="http://www.w3.org/2000/09/xmldsig#">
  <SignedInfo>
    <CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"/>
    <SignatureMethod Algorithm="http://www.w3.org/2000/09/xmldsig#rsa-sha1"/>
    <Reference URI="#ID">
      <Transforms><Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/></Transforms>
      <DigestMethod Algorithm="http://www.w3.org/2000/09/xmldsig#sha1"/>
      <DigestValue/>
    </Reference>
  </SignedInfo>
  <SignatureValue/>
  <KeyInfo><X509Data><X509SubjectName/><X509IssuerSerial/><X509Certificate/></X509Data><KeyValue/></KeyInfo>
</Signature>"##;

/// A document whose outermost credential is not yet signed.
pub struct UnsignedCredential {
    id: String,
    text: String,
}

impl UnsignedCredential {
    /// Mira's credential for the slice `demo`, until day 10.
    pub fn usual() -> Self {
        Self::new(&LAB.mira, &LAB.slice, &[("*", true)], 10)
    }

    pub fn new(owner: &Holder, target: &Holder, privileges: &[(&str, bool)], until: i64) -> Self {
        let list: String = privileges
            .iter()
            .map(|(name, flag)| {
                format!(
                    "<privilege><name>{name}</name><can_delegate>{flag}</can_delegate></privilege>"
                )
            })
            .collect();
        Self::of(&format!(
            "<type>privilege</type><serial>8</serial>\
             <owner_gid>{}</owner_gid><owner_urn>{}</owner_urn>\
             <target_gid>{}</target_gid><target_urn>{}</target_urn>\
             <uuid/><expires>{}</expires><privileges>{list}</privileges>",
            owner.pem(),
            owner.urn(),
            target.pem(),
            target.urn(),
            time::format(day(until)),
        ))
    }

    pub fn speaks_for(user: &Holder, tool: &Holder, until: i64) -> Self {
        let (user, tool, until) = (key_id(user), key_id(tool), time::format(day(until)));
        Self::of(&format!(
            "<type>abac</type><serial/><owner_gid/><target_gid/><uuid/><expires>{until}</expires>\
             <abac><rt0><version>1.1</version>\
             <head><ABACprincipal><keyid>{user}</keyid><mnemonic>me</mnemonic></ABACprincipal>\
             <role>speaks_for_{user}</role></head>\
             <tail><ABACprincipal><keyid>{tool}</keyid></ABACprincipal></tail></rt0></abac>"
        ))
    }

    /// Makes this a delegation of the signed document `parent`.
    pub fn delegating(self, parent: &str) -> Self {
        let end = parent.rfind("</credential>").unwrap();
        let inner = &parent[parent.find("<credential ").unwrap()..end];
        let signatures = span(parent, "<signatures>", "</signatures>");
        self.edit(
            "</credential>",
            &format!("<parent>{inner}</credential></parent></credential>"),
        )
        .edit("<signatures>", &signatures.replace("</signatures>", ""))
    }

    pub fn edit(self, from: &str, to: &str) -> Self {
        let text = edit(&self.text, from, to);
        Self { text, ..self }
    }

    pub fn signed_by(&self, signer: &Holder) -> String {
        let mut files = vec![("key.pem".to_owned(), signer.key_pem())];
        for (index, certificate) in signer.certificates.iter().enumerate() {
            let pem = String::from_utf8(certificate.to_pem().unwrap()).unwrap();
            files.push((format!("{index}.pem"), pem));
        }
        let keys = files
            .iter()
            .map(|(name, _)| name.as_str())
            .collect::<Vec<_>>()
            .join(",");
        let mut files: Vec<_> = files
            .iter()
            .map(|(n, c)| (n.as_str(), c.as_str()))
            .collect();
        files.push(("in.xml", &self.text));
        let node = format!("Sig_{}", self.id);
        let args = [
            "--sign",
            "--node-id",
            &node,
            "--privkey-pem",
            &keys,
            "in.xml",
        ];
        run("xmlsec1", &args, &files).unwrap()
    }

    fn of(fields: &str) -> Self {
        let id = format!("ref{}", Uuid::new_v4().simple());
        let text = format!(
            "<?xml version=\"1.0\"?>\n\
             <signed-credential xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\">\
             <credential xml:id=\"{id}\">{fields}</credential>\n\
             <signatures>{}</signatures></signed-credential>",
            TEMPLATE.replace("ID", &id)
        );
        Self { id, text }
    }
}

/// [`UnsignedCredential::usual`], signed by the lab's slice authority.
pub fn genuine() -> &'static str {
    static TEXT: LazyLock<String> =
        LazyLock::new(|| UnsignedCredential::usual().signed_by(&LAB.sa));
    &TEXT
}

/// RFC 5280's first method: for RSA the key's bit string is its PKCS #1 encoding.
pub fn key_id(holder: &Holder) -> String {
    let bits = holder.key.rsa().unwrap().public_key_to_der_pkcs1().unwrap();
    encoding::hex(&openssl::sha::sha1(&bits))
}
