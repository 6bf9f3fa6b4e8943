//! Parses addresses, numbers and flags in the forms that people write.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use tessera_model::link::MAX_LATENCY_US;
use tessera_model::topology::Addressing;

use crate::error::Fault;
use crate::text::excerpt;
use crate::warning::{Warning, Warnings};

/// A number with an optional unit.
pub struct Quantity {
    /// Each unit in lower case, with its size in the unit of the result.
    units: &'static [(&'static str, f64)],
    max: f64,
    expected: &'static str,
}

pub const KBIT: Quantity = Quantity {
    units: &[
        ("", 1.0),
        ("k", 1.0),
        ("kb", 1.0),
        ("kbit", 1.0),
        ("kbps", 1.0),
        ("m", 1e3),
        ("mb", 1e3),
        ("mbit", 1e3),
        ("mbps", 1e3),
        ("g", 1e6),
        ("gb", 1e6),
        ("gbit", 1e6),
        ("gbps", 1e6),
    ],
    max: 1e12,
    expected: "a number of kbit/s, such as 100000",
};
pub const MICROSECONDS: Quantity = Quantity {
    units: &[("", 1e3), ("ms", 1e3), ("us", 1.0), ("s", 1e6)],
    max: MAX_LATENCY_US as f64,
    expected: "a number of milliseconds, up to 60000",
};
pub const FRACTION: Quantity = Quantity {
    units: &[("", 1.0), ("%", 0.01)],
    max: 1.0,
    expected: "a fraction from 0 to 1, such as 0.01 for 1%",
};
pub const CORES: Quantity = Quantity {
    units: &[("", 1.0)],
    max: 1e6,
    expected: "a number of cores",
};
pub const MEMORY_MIB: Quantity = Quantity {
    units: &[
        ("", 1.0),
        ("m", 1.0),
        ("mb", 1.0),
        ("g", 1024.0),
        ("gb", 1024.0),
    ],
    max: 1e9,
    expected: "a number of megabytes, such as 512",
};
pub const DISK_MIB: Quantity = Quantity {
    units: &[
        ("", 1024.0),
        ("m", 1.0),
        ("mb", 1.0),
        ("mib", 1.0),
        ("g", 1024.0),
        ("gb", 1024.0),
        ("gib", 1024.0),
        ("t", 1_048_576.0),
        ("tb", 1_048_576.0),
        ("tib", 1_048_576.0),
    ],
    max: 1e12,
    expected: "a size, such as 10GB",
};

impl Quantity {
    pub fn read(&self, name: &'static str, text: &str) -> Result<f64, Fault> {
        let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic() || c == '%');
        let unit = text.strip_prefix(number).unwrap_or_default();
        let size = self
            .units
            .iter()
            .find(|(u, _)| u.eq_ignore_ascii_case(unit));
        size.zip(number.trim().parse::<f64>().ok())
            .map(|((_, size), number)| number * size)
            .filter(|value| (0.0..=self.max).contains(value))
            .ok_or_else(|| Fault::bad_value(name, text, self.expected))
    }

    /// Rounds up. Zero is how editors write "not set".
    pub fn read_limit(&self, name: &'static str, text: Option<&str>) -> Result<Option<u64>, Fault> {
        let value = text.map(|text| self.read(name, text)).transpose()?;
        Ok(value
            .map(|value| value.ceil() as u64)
            .filter(|&value| value > 0))
    }
}

/// Says how a capacity is read, if its unit could mean bytes, as in `10MB`.
pub fn capacity_note(text: &str) -> Option<String> {
    ambiguous_capacity(text).map(|warning| warning.to_string())
}

pub fn ambiguous_capacity(text: &str) -> Option<Warning> {
    let kbit = KBIT.read_limit("capacity", Some(text)).ok()??;
    (text.ends_with(['b', 'B']) || text.ends_with("Bps")).then(|| Warning::CapacityInBits {
        text: excerpt(text),
        kbit,
    })
}

pub fn is_true(text: Option<&str>) -> bool {
    text.is_some_and(|text| {
        ["true", "1", "yes", "yep", "on"]
            .iter()
            .any(|yes| yes.eq_ignore_ascii_case(text))
    })
}

pub fn is_ipv6(address: &str) -> bool {
    address.contains(':')
}

pub fn address(
    text: &str,
    netmask: Option<&str>,
    warnings: &mut Warnings,
) -> Result<Addressing, Fault> {
    let (host, netmask) = match text.split_once('/') {
        Some((host, length)) => (host, Some(length)),
        None => (text, netmask),
    };
    let host = parse_ipv4(host)
        .filter(|host| !(host.is_loopback() || host.is_multicast() || host.is_broadcast()))
        .ok_or_else(|| {
            Fault::bad_value("address", text, "a host's IPv4 address, such as 10.0.0.1")
        })?;
    if host.is_unspecified() {
        return Ok(Addressing::Unnumbered);
    }
    let netmask = netmask.unwrap_or("0");
    let bad_netmask = || Fault::bad_value("netmask", netmask, "a mask, such as 255.255.255.0");
    let mut length = prefix_length(netmask).ok_or_else(bad_netmask)?;
    if length == 0 {
        warnings.add(Warning::MissingNetmask);
        length = 24;
    }
    Ipv4Net::new(host, length)
        .map(Addressing::Fixed)
        .map_err(|_| bad_netmask())
}

/// Unlike the standard parser, this accepts leading zeros, and reads them as decimal.
fn parse_ipv4(text: &str) -> Option<Ipv4Addr> {
    let octets: Option<Vec<u8>> = text.splitn(5, '.').map(|o| o.parse().ok()).collect();
    <[u8; 4]>::try_from(octets?).ok().map(Ipv4Addr::from)
}

fn prefix_length(netmask: &str) -> Option<u8> {
    let mask = match netmask.strip_prefix("0x") {
        Some(hex) => u32::from_str_radix(hex, 16).ok()?.into(),
        None if netmask.contains('.') => parse_ipv4(netmask)?,
        None => return netmask.trim_start_matches('/').parse().ok(),
    };
    ipnet::ipv4_mask_to_prefix(mask).ok()
}
