//! Settings that can be replaced while the server runs.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::Settings;

/// The current settings. Replaced ones are freed when their last reader is done with them.
pub struct Live(ArcSwap<Settings>);

impl Live {
    pub fn new(settings: Settings) -> Self {
        Self(ArcSwap::from_pointee(settings))
    }

    pub fn get(&self) -> Arc<Settings> {
        self.0.load_full()
    }

    pub fn replace(&self, settings: Settings) {
        self.0.store(Arc::new(settings));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replaced_settings_are_freed_after_their_last_reader() {
        let live = Live::new(Settings::default());
        let reader = live.get();
        let old = Arc::downgrade(&reader);
        live.replace(Settings::default());
        assert!(old.upgrade().is_some());
        drop(reader);
        assert!(old.upgrade().is_none());
    }
}
