//! Builds certificates by the profiles in `certs/profiles.toml`.

use std::net::IpAddr;
use std::sync::LazyLock;

use chrono::TimeDelta;
use openssl::asn1::Asn1Time;
use openssl::bn::{BigNum, MsbOption};
use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::pkey::{HasPublic, PKey, Private};
use openssl::x509::extension::{
    AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAlternativeName,
    SubjectKeyIdentifier,
};
use openssl::x509::{X509, X509Builder, X509Name};
use serde::Deserialize;
use tessera_model::time::Timestamp;
use tessera_model::urn::Urn;
use uuid::Uuid;

use super::certificate::Certificate;
use super::sign_error::SignError;

/// How far behind ours another machine's clock may be.
const CLOCK_SKEW: TimeDelta = TimeDelta::days(1);
/// X.509's bound on a common name or a unit.
const MAX_NAME: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profiles {
    pub root: Profile,
    pub authority: Profile,
    pub clearinghouse: Profile,
    pub user: Profile,
    pub name: Profile,
    pub server: Profile,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Profile {
    days: u16,
    #[serde(default)]
    ca: bool,
    usage: Vec<Usage>,
}

pub enum Subject<'a> {
    Geni {
        urn: &'a Urn,
        uuid: Uuid,
        email: &'a str,
        common_name: &'a str,
    },
    Hosts(&'a [&'a str]),
}

pub fn profiles() -> Result<&'static Profiles, SignError> {
    static PROFILES: LazyLock<Result<Profiles, toml::de::Error>> =
        LazyLock::new(|| toml::from_str(include_str!("../../../certs/profiles.toml")));
    PROFILES
        .as_ref()
        .map_err(|error| SignError::Profiles(error.to_string()))
}

impl Profile {
    /// A certificate in DER. With no `issuer` it is self-signed.
    pub fn issue(
        &self,
        subject: &Subject<'_>,
        key: &PKey<impl HasPublic>,
        issuer: Option<&Certificate>,
        issuer_key: &PKey<Private>,
        now: Timestamp,
    ) -> Result<Vec<u8>, ErrorStack> {
        let end = now + TimeDelta::days(self.days.into());
        let end = issuer.map_or(end, |issuer| end.min(issuer.not_after()));
        let issuer = issuer.map(|issuer| issuer.x509().as_ref());
        let name = subject.name()?;
        let mut serial = BigNum::new()?;
        serial.rand(127, MsbOption::ONE, false)?;

        let mut builder = X509::builder()?;
        builder.set_version(2)?;
        builder.set_serial_number(&*serial.to_asn1_integer()?)?;
        builder.set_subject_name(&name)?;
        builder.set_issuer_name(issuer.map_or(&*name, openssl::x509::X509Ref::subject_name))?;
        builder.set_not_before(&*Asn1Time::from_unix((now - CLOCK_SKEW).timestamp())?)?;
        builder.set_not_after(&*Asn1Time::from_unix(end.timestamp())?)?;
        builder.set_pubkey(key)?;
        self.constrain(&mut builder)?;
        let context = builder.x509v3_context(issuer, None);
        let mut extensions = vec![
            subject.alternative_names().build(&context)?,
            SubjectKeyIdentifier::new().build(&context)?,
        ];
        // An outside federation's certificate may have no identifier to refer to.
        if issuer.is_some_and(|issuer| issuer.subject_key_id().is_some()) {
            extensions.push(AuthorityKeyIdentifier::new().keyid(true).build(&context)?);
        }
        extensions
            .into_iter()
            .try_for_each(|e| builder.append_extension(e))?;
        builder.sign(issuer_key, MessageDigest::sha256())?;
        builder.build().to_der()
    }

    fn constrain(&self, builder: &mut X509Builder) -> Result<(), ErrorStack> {
        let mut constraints = BasicConstraints::new();
        if self.ca {
            constraints.ca();
        }
        builder.append_extension(constraints.critical().build()?)?;
        let (mut basic, mut extended) = (KeyUsage::new(), None);
        for usage in &self.usage {
            match usage {
                Usage::Sign => _ = basic.digital_signature(),
                Usage::Encipher => _ = basic.key_encipherment(),
                Usage::Issue => _ = basic.key_cert_sign().crl_sign(),
                Usage::TlsClient => {
                    _ = extended
                        .get_or_insert_with(ExtendedKeyUsage::new)
                        .client_auth()
                }
                Usage::TlsServer => {
                    _ = extended
                        .get_or_insert_with(ExtendedKeyUsage::new)
                        .server_auth()
                }
            }
        }
        builder.append_extension(basic.critical().build()?)?;
        extended.map_or(Ok(()), |usage| builder.append_extension(usage.build()?))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Usage {
    Sign,
    Encipher,
    Issue,
    TlsClient,
    TlsServer,
}

impl Subject<'_> {
    fn name(&self) -> Result<X509Name, ErrorStack> {
        let (unit, common_name) = match self {
            Self::Geni {
                urn, common_name, ..
            } => (urn.hrn(), *common_name),
            Self::Hosts(hosts) => (
                "server".to_owned(),
                hosts.first().copied().unwrap_or_default(),
            ),
        };
        let mut name = X509Name::builder()?;
        for (field, value) in [("O", "Tessera"), ("OU", &unit), ("CN", common_name)] {
            name.append_entry_by_text(field, &value.chars().take(MAX_NAME).collect::<String>())?;
        }
        Ok(name.build())
    }

    fn alternative_names(&self) -> SubjectAlternativeName {
        let mut names = SubjectAlternativeName::new();
        match self {
            Self::Geni {
                urn, uuid, email, ..
            } => {
                names
                    .uri(&urn.to_string())
                    .uri(&uuid.urn().to_string())
                    .email(email);
            }
            Self::Hosts(hosts) => {
                for host in *hosts {
                    match host.parse::<IpAddr>() {
                        Ok(_) => names.ip(host),
                        Err(_) => names.dns(host),
                    };
                }
            }
        }
        names
    }
}
