//! Reading `tessera.toml`, and the checks that span more than one setting.

use std::fs;
use std::io::ErrorKind;
use std::net::IpAddr;

use tessera_model::pool::is_pool_name;

use super::{ConfigError, DataFolder, Lxd, Settings};

impl Settings {
    pub fn load(data: &DataFolder) -> Result<Self, ConfigError> {
        let path = data.settings();
        match fs::read(&path) {
            Ok(bytes) => {
                Self::parse(&bytes).map_err(|problem| ConfigError::Invalid { path, problem })
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            Err(source) => Err(ConfigError::File { path, source }),
        }
    }

    /// The address on which the SSH gateway listens.
    pub fn gateway_address(&self) -> IpAddr {
        self.gateway.listen.unwrap_or(self.server.listen.ip())
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        // Editors on Windows add a byte-order mark, or save as UTF-16.
        let (text, _, damaged) = encoding_rs::UTF_8.decode(bytes);
        // Text in another encoding is accepted if it is only in comments.
        let is_intact =
            |table: toml::Table| !table.to_string().contains(char::REPLACEMENT_CHARACTER);
        if damaged && !text.parse().is_ok_and(is_intact) {
            return Err("it is not UTF-8: save it as UTF-8".to_owned());
        }
        let settings: Self = toml::from_str(&text).map_err(|error| error.to_string())?;
        settings.check()?;
        Ok(settings)
    }

    fn check(&self) -> Result<(), &'static str> {
        let (first, last) = self.gateway.ports;
        if first == 0 || first > last {
            return Err("gateway.ports must be [first, last], as in [22001, 25999]");
        }
        if (first..=last).contains(&self.gateway.jump_port) {
            return Err("gateway.jump_port must lie outside gateway.ports");
        }
        if self.web.certificate.is_some() != self.web.key.is_some() {
            return Err("web.certificate and web.key go together");
        }
        if self.web.key.is_none() && self.web.listen.is_some_and(|at| !at.ip().is_loopback()) {
            return Err(
                "web.listen would carry passwords in the clear: use a loopback address, or set web.certificate and web.key",
            );
        }
        if self.trust.aggregate_certificate.is_some() != self.trust.aggregate_key.is_some() {
            return Err("trust.aggregate_certificate and trust.aggregate_key go together");
        }
        let mut pool_names = self
            .pools
            .iter()
            .flat_map(|(name, pool)| pool.aliases.iter().chain([name]));
        if !pool_names.all(|name| is_pool_name(name)) {
            return Err(
                "a pool's name or alias must be up to 100 letters, digits, '_', '.' and '-', and not ok, domain, job_id, message, ready or request_id",
            );
        }
        if self.leases.max_days.get().max(self.history.days.get()) > 36_500 {
            return Err("leases.max_days and history.days can be 36500 at most");
        }
        self.lxd.as_ref().map_or(Ok(()), Lxd::check)
    }
}

impl Lxd {
    fn check(&self) -> Result<(), &'static str> {
        if self.socket.is_some() != self.addresses.is_empty() {
            return Err("[lxd] must name the engine by one of lxd.socket and lxd.addresses");
        }
        let files = [&self.certificate, &self.key, &self.server_certificate];
        if files.iter().any(|it| it.is_some() == self.socket.is_some()) {
            return Err(
                "lxd.addresses, lxd.certificate, lxd.key and lxd.server_certificate go together",
            );
        }
        let has_port = |address: &String| {
            let parts = address.rsplit_once(':');
            parts.is_some_and(|(host, port)| !host.contains('/') && port.parse::<u16>().is_ok())
        };
        if !self.addresses.iter().all(has_port) {
            return Err("each of lxd.addresses must be HOST:PORT, as in \"10.0.0.1:8443\"");
        }
        let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '-';
        if ["", "default"].contains(&self.project.as_str()) || !self.project.chars().all(is_plain) {
            return Err("lxd.project must be letters, digits and '-', and not \"default\"");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Unknown keys are refused, so this fails if a released key is renamed or removed.
    #[test]
    fn every_released_key_is_still_read() {
        let settings: Settings = toml::from_str(include_str!("released_keys.toml")).unwrap();
        assert_eq!(settings.pools["small"].size, 1);
    }

    #[test]
    fn an_unknown_key_is_named() {
        let problem = Settings::parse(b"[limits]\nnodes_per_slise = 3\n").unwrap_err();
        assert!(
            problem.contains("nodes_per_slise") && problem.contains("line 2"),
            "{problem}"
        );
    }

    #[test]
    fn a_legacy_encoding_is_refused_only_where_it_changes_a_value() {
        assert!(
            Settings::parse(b"# R\xe9glages\nrspec.strict = true")
                .unwrap()
                .rspec
                .strict
        );
        let problem = Settings::parse(b"links.shared_vlans = ['caf\xe9']").unwrap_err();
        assert!(problem.contains("UTF-8"), "{problem}");
    }

    #[test]
    fn windows_encodings_read_the_same() {
        let text = "\u{feff}[limits]\r\nnodes_per_slice = 3\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            assert_eq!(Settings::parse(bytes).unwrap().limits.nodes_per_slice, 3);
        }
    }

    #[test]
    fn plain_http_is_for_loopback_only() {
        assert!(Settings::parse(b"web.listen = '127.0.0.1:8080'").is_ok());
        let problem = Settings::parse(b"web.listen = '0.0.0.0:8080'").unwrap_err();
        assert!(problem.contains("in the clear"), "{problem}");
    }

    #[test]
    fn a_backwards_port_range_is_refused() {
        let problem = Settings::parse(b"gateway.ports = [30, 20]").unwrap_err();
        assert!(problem.starts_with("gateway.ports"), "{problem}");
    }
}
