//! A gateway in front of one real node, which runs in namespaces and a root folder of its own.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tempfile::TempDir;
use tessera_model::account::Account;
use tessera_model::ids::{NodeRef, SliceId, SliverId};
use tessera_model::plan::{HostEntry, NodePlan, Run, Size};
use tessera_model::time::{Clock, SystemClock};
use tessera_node::{self as guest, NodeConnector, NodeStream, client};
use tokio::net::UnixStream;

use super::super::{Directory, Gateway, HostKey, LoginPolicy, new_user_key};

pub const NODE: NodeRef = NodeRef {
    slice: SliceId(1),
    node: SliverId(2),
};

/// Waits for its ids to be mapped, then becomes root in the remaining namespaces.
const ENTER: &str = r#"echo; read mapped
exec setpriv --pdeathsig KILL \
    unshare --mount --net --pid --fork --kill-child sh -ec "$1" 3<&2 2>&1"#;

const BOOT: &str = r#"PATH=/usr/sbin:/usr/bin:/sbin:/bin
mount -t tmpfs -o mode=755 node root; cd root
mkdir -p .tessera/bin usr etc/alternatives dev/pts proc run tmp var/tmp old; chmod 1777 tmp var/tmp
cp -a ../bin/. .tessera/bin
mount --rbind /usr usr; mount -t tmpfs local usr/local
[ ! -d /etc/alternatives ] || mount --rbind /etc/alternatives etc/alternatives
for name in bin sbin lib lib64; do ln -s usr/$name $name; done
for name in null zero urandom tty; do touch dev/$name; mount --bind /dev/$name dev/$name; done
mount -t devpts -o newinstance,ptmxmode=666 pts dev/pts; ln -s pts/ptmx dev/ptmx
mount -t proc proc proc; ip link set lo up
echo 'PATH=/usr/bin:/bin' > etc/profile
mount --bind ../run run
pivot_root . old; umount -l /old; cd /
"#;

/// What runs as PID 1 in the node.
#[derive(Clone, Copy)]
pub enum Init {
    /// `guest init`, which contains the agent.
    Guest,
    /// A shell that runs one process of its own, and restarts `guest agent` whenever it ends.
    Other,
}

impl Init {
    fn script(self) -> &'static str {
        match self {
            Self::Guest => "exec env -i /.tessera/bin/guest init",
            Self::Other => {
                "exec 3<&-; sleep 600 & echo $! >/run/bystander.pid
                for attempt in 1 2 3; do
                    env -i /.tessera/bin/guest agent & echo $! >/run/agent.pid; wait $! || :
                done"
            }
        }
    }

    /// The agent's socket, in the test's folder.
    fn socket(self) -> &'static str {
        match self {
            Self::Guest => "init",
            Self::Other => "run/tessera.door",
        }
    }
}

/// A node has many user ids under a server with root, and one otherwise.
#[derive(Clone, Copy, PartialEq)]
pub enum Ids {
    One,
    Many,
}

pub struct TestSite {
    pub policy: Mutex<LoginPolicy>,
    socket: PathBuf,
}

impl Directory for TestSite {
    fn login_policy(&self, node: NodeRef) -> Option<LoginPolicy> {
        (node == NODE).then(|| self.policy.lock().clone())
    }

    fn resolve(&self, host: &str) -> Option<NodeRef> {
        (host == "n1.lab").then_some(NODE)
    }
}

#[async_trait]
impl NodeConnector for TestSite {
    async fn connect(&self, _: NodeRef) -> io::Result<NodeStream> {
        Ok(Box::new(UnixStream::connect(&self.socket).await?))
    }
}

pub struct Fixture {
    pub gateway: Gateway,
    pub site: Arc<TestSite>,
    pub plan: NodePlan,
    pub port: u16,
    pub ids: Ids,
    init: Child,
    folder: TempDir,
}

impl Fixture {
    /// Runs a test with each kind of node that this user can make.
    pub async fn with_each(test: impl AsyncFn(Fixture)) {
        test(Self::new(Ids::One).await).await;
        if rustix::process::geteuid().is_root() {
            test(Self::new(Ids::Many).await).await;
        } else {
            tessera_testing::skip("a node with many user ids needs root");
        }
    }

    pub async fn new(ids: Ids) -> Self {
        Self::with_init(ids, Init::Guest).await
    }

    /// Alice and Bob each have an account, and a key in a file of their name.
    pub async fn with_init(ids: Ids, init: Init) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let at = |name: &str| folder.path().join(name);
        let accounts = Vec::from(["alice", "bob"].map(|name| {
            let (private, key) = new_user_key(name).unwrap();
            fs::write(at(name), private).unwrap();
            fs::set_permissions(at(name), PermissionsExt::from_mode(0o600)).unwrap();
            Account {
                login: name.parse().unwrap(),
                user: None,
                keys: vec![key],
            }
        }));
        let plan = plan(&accounts);
        let policy = LoginPolicy {
            accounts,
            slice: "lab".into(),
            node: "n1".into(),
            expires: Some(SystemClock.now() + Duration::from_secs(3 * 3600 + 1830)),
        };
        let site = Arc::new(TestSite {
            policy: Mutex::new(policy),
            socket: at(init.socket()),
        });
        let host_key = HostKey::load_or_create(&at("host_key")).unwrap();
        fs::write(at("known_hosts"), format!("* {}\n", host_key.public()[0])).unwrap();
        let fixture = Self {
            gateway: Gateway::new(
                host_key,
                Ipv4Addr::LOCALHOST.into(),
                site.clone(),
                site.clone(),
            ),
            init: boot(&folder, ids, init),
            port: free_port(),
            ids,
            site,
            plan,
            folder,
        };
        fixture.gateway.open(fixture.port, NODE).unwrap();
        client::configure(
            fixture.connect().await,
            client::Configuration::of(&fixture.plan),
        )
        .await
        .unwrap();
        fixture
    }

    /// Connects to the agent, waiting for it to listen.
    pub async fn connect(&self) -> NodeStream {
        for _ in 0..3000 {
            if let Ok(stream) = self.site.connect(NODE).await {
                return stream;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        panic!("the agent is not listening");
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Runs Bash in the fixture's folder and gives what it printed. `$o` holds the options that
    /// reach the node, `$a` adds Alice's key, and `alice` runs a command there as her.
    pub async fn sh(&self, script: &str) -> String {
        let prelude = format!(
            "exec 2>&1; o='-F /dev/null -o UserKnownHostsFile={} -o GlobalKnownHostsFile=/dev/null \
             -o BatchMode=yes -o LogLevel=error -o Port={}'; a=\"$o -i alice -o User=alice\"
             alice() {{ ssh $a 127.0.0.1 \"$@\"; }}\n",
            self.path("known_hosts").display(),
            self.port,
        );
        let mut bash = tokio::process::Command::new("timeout");
        bash.args(["60", "bash", "-c", &(prelude + script)])
            .stdin(Stdio::null());
        bash.current_dir(self.folder.path())
            .env_remove("SSH_AUTH_SOCK");
        let output = bash.env("LC_ALL", "C").output().await.unwrap();
        String::from_utf8_lossy(&output.stdout).replace('\r', "")
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        let _ = self.init.kill();
        let _ = self.init.wait();
    }
}

pub fn free_port() -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    listener.local_addr().unwrap().port()
}

fn boot(folder: &TempDir, ids: Ids, init: Init) -> Child {
    let at = |name: &str| folder.path().join(name);
    for name in ["bin", "root", "run"] {
        fs::create_dir(at(name)).unwrap();
    }
    fs::write(at("bin/guest"), guest::BINARY).unwrap();
    fs::set_permissions(at("bin/guest"), PermissionsExt::from_mode(0o755)).unwrap();
    for command in guest::COMMANDS {
        symlink("guest", at("bin").join(command)).unwrap();
    }
    // Standard error is the one way to hand a child a descriptor without unsafe code.
    let listener = OwnedFd::from(UnixListener::bind(at("init")).unwrap());
    let mut unshare = Command::new("unshare");
    unshare
        .args(["--user", "sh", "-c", ENTER, "sh"])
        .arg([BOOT, init.script()].concat())
        .current_dir(folder.path());
    unshare
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(listener);
    let mut child = unshare.spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    lines
        .next()
        .expect("these tests need user namespaces")
        .unwrap();
    let set = |name, text: &str| fs::write(format!("/proc/{}/{name}", child.id()), text).unwrap();
    let count = if ids == Ids::One { 1 } else { 65536 };
    if ids == Ids::One {
        set("setgroups", "deny");
    }
    set(
        "uid_map",
        &format!("0 {} {count}", rustix::process::geteuid().as_raw()),
    );
    set(
        "gid_map",
        &format!("0 {} {count}", rustix::process::getegid().as_raw()),
    );
    writeln!(child.stdin.take().unwrap()).unwrap();
    std::thread::spawn(|| {
        lines
            .map_while(Result::ok)
            .for_each(|line| eprintln!("node: {line}"))
    });
    child
}

fn plan(accounts: &[Account]) -> NodePlan {
    NodePlan {
        runtime: tessera_model::plan::RuntimeKind::Container,
        member: tessera_model::cluster::LOCAL_MEMBER.to_owned(),
        mounts: Vec::new(),
        at: NODE,
        hostname: "n1".into(),
        image: String::new(),
        size: Size {
            memory_mib: 0,
            swap_mib: 0,
            cpu_percent: None,
            processes: 0,
            disk_mib: 0,
        },
        run: Run::Running { boot: 0 },
        interfaces: vec![],
        routes: vec![],
        forwarding: false,
        egress: false,
        hosts: vec![Arc::new(HostEntry {
            address: Ipv4Addr::new(127, 0, 0, 7),
            names: vec!["neighbour".into()],
        })],
        environment: Default::default(),
        logins: accounts
            .iter()
            .map(|account| account.login.clone())
            .collect(),
        services: vec![],
    }
}
