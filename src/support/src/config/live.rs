//! Settings that can be replaced while the server runs.

use std::ops::Deref;

use parking_lot::RwLock;

use super::Settings;

/// Dereferences to the settings of the moment.
///
/// Those that it replaces are never freed, as a call may still be reading them. That costs about a
/// kilobyte for each reload, and spares every reader a guard to hold.
pub struct Live(RwLock<&'static Settings>);

impl Live {
    pub fn new(settings: Settings) -> Self {
        Self(RwLock::new(Box::leak(Box::new(settings))))
    }

    pub fn replace(&self, settings: Settings) {
        *self.0.write() = Box::leak(Box::new(settings));
    }
}

impl Deref for Live {
    type Target = Settings;

    fn deref(&self) -> &Settings {
        *self.0.read()
    }
}

impl Settings {
    /// Takes from `running` the settings that only apply at a start, so that nobody is told of a
    /// port or a limit that is not in force. Returns the names of those that differed.
    pub fn keep_fixed(&mut self, running: &Self) -> Vec<&'static str> {
        let mut differing = Vec::new();
        macro_rules! keep {
            ($($section:ident: $($key:ident),+;)+) => {$($(
                if self.$section.$key != running.$section.$key {
                    self.$section.$key.clone_from(&running.$section.$key);
                    differing.push(concat!(stringify!($section), ".", stringify!($key)));
                }
            )+)+};
        }
        keep! {
            server: listen, hostname, max_connections, max_body_mib;
            server: header_seconds, body_seconds, idle_seconds;
            web: listen, certificate, key;
            gateway: listen, ports, jump_port;
            capacity: memory_mib;
            storage: quotas, pool_mib;
            egress: enabled, allow, deny;
            volumes: nfs_listen, nfs_port;
            trust: aggregate_certificate, aggregate_key;
        }
        if self.lxd != running.lxd {
            self.lxd.clone_from(&running.lxd);
            differing.push("lxd");
        }
        differing
    }
}
