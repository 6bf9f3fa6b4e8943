//! Start-up services: every archive is installed, then every command is run, once a boot.
//!
//! The worker that runs them holds a file lock, which shows other workers that it is running. The
//! results are files that users can read too: `N.service`, `N.log` and `N.status`.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use tessera_guest::protocol::{MAX_OUTCOMES, MAX_TAIL, Outcome, Query, Reply, Step};

use crate::accounts::{PATH, User, read};
use crate::channel::{reply, send};
use crate::{Context, STATE, query, sys};

const RESULTS: &str = "/var/tmp/tessera-services";

/// How much of the end of each log `tessera logs` shows.
const MAX_LOG: usize = 256 << 10;

/// Where Emulab's images have room for an experiment's files.
const LOCAL: &str = "/local";

pub fn start(server: &UnixStream, login: &str, mut steps: Vec<Step>) -> io::Result<()> {
    if steps.is_empty() || started_marker().exists() {
        return report(server);
    }
    let user = User::named(login)?;
    let lock = File::create(lock_path())?;
    lock.lock()?;
    steps.sort_by_key(|step| matches!(step, Step::Execute { .. }));
    prepare(&steps).cannot(format_args!("write to {RESULTS}"))?;
    File::create_new(started_marker())?;
    // The services run whether or not the server waits for the reply.
    let _ = report(server);
    let _ = make_folder(&user, Path::new(LOCAL));
    for (number, step) in (1..).zip(&steps) {
        let status = run(&user, number, step).unwrap_or(1);
        let _ = fs::write(result(number, "status"), format!("{status}\n"));
        if status != 0 {
            let _ = query::notify(&Query::ServicesChanged);
        }
    }
    drop(lock);
    let _ = query::notify(&Query::ServicesChanged);
    Ok(())
}

pub fn report(server: &UnixStream) -> io::Result<()> {
    reply(server, progress(MAX_TAIL))
}

/// For `tessera logs`, which reads the frame over SSH.
pub fn print_logs() -> io::Result<ExitCode> {
    send(io::stdout(), &progress(MAX_LOG))?;
    io::stdout().flush().map(|()| ExitCode::SUCCESS)
}

fn progress(log_length: usize) -> Reply {
    let running = File::open(lock_path()).is_ok_and(|lock| lock.try_lock_shared().is_err());
    let numbers = (1..)
        .take_while(|&n| started_marker().exists() && Path::new(&result(n, "service")).exists());
    let mut outcomes = Vec::from_iter(numbers.map(|number| outcome(number, running, log_length)));
    if outcomes.len() > MAX_OUTCOMES {
        outcomes.sort_by_key(|outcome| outcome.status.unwrap_or(0) == 0);
        outcomes.truncate(MAX_OUTCOMES);
    }
    Reply::Services { running, outcomes }
}

fn lock_path() -> PathBuf {
    Path::new(STATE).join("services.lock")
}

fn started_marker() -> PathBuf {
    Path::new(STATE).join("services.started")
}

fn result(number: usize, kind: &str) -> String {
    format!("{RESULTS}/{number}.{kind}")
}

fn prepare(steps: &[Step]) -> io::Result<()> {
    let _ = fs::remove_dir_all(RESULTS);
    fs::create_dir_all(RESULTS)?;
    (1..).zip(steps).try_for_each(|(number, step)| {
        let text = match step {
            Step::Install { url, .. } => format!("install {url}\n"),
            Step::Execute { command, .. } => format!("execute {command}\n"),
        };
        fs::write(result(number, "service"), text)
    })
}

/// A service that is left with no status was interrupted, which counts as a failure.
fn outcome(number: usize, running: bool, log_length: usize) -> Outcome {
    let service = read(result(number, "service"));
    let service = service.trim_end();
    let status = read(result(number, "status")).trim().parse().ok();
    let log = tail(&result(number, "log"), log_length as u64).unwrap_or_default();
    Outcome {
        service: service[..service.floor_char_boundary(MAX_TAIL)].to_owned(),
        status: status.or((!running).then_some(255)),
        log_tail: log[log.ceil_char_boundary(log.len().saturating_sub(log_length))..].to_owned(),
    }
}

fn tail(path: &str, length: u64) -> io::Result<String> {
    let mut file = File::open(path)?;
    let start = file.metadata()?.len().saturating_sub(length);
    file.seek(SeekFrom::Start(start))?;
    let mut bytes = Vec::new();
    file.take(length).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn run(user: &User, number: usize, step: &Step) -> io::Result<u8> {
    let path = result(number, "log");
    let log = File::options().append(true).create(true).open(&path)?;
    user.own(&path)?;
    let status = match step {
        Step::Install { url, path } => {
            let archive = result(number, "archive");
            let status = install(user, url, Path::new(path), &archive, &log);
            let _ = fs::remove_file(archive);
            status
        }
        Step::Execute { shell, command } => {
            let mut shell = user.command(find_shell(shell));
            shell
                .arg("-c")
                .arg(command)
                .current_dir(user.start_folder());
            run_logged(&mut shell, &log).and_then(|status| {
                let output = tail(&path, MAX_TAIL as u64).unwrap_or_default();
                if status != 0 && shows_network_failure(&output) {
                    add_egress_hint(&log)?;
                }
                Ok(status)
            })
        }
    };
    status.or_else(|error| writeln!(&log, "{error}").map(|()| 1))
}

/// Published RSpecs say `sh` and mean Bash, and name shells that an image may lack.
fn find_shell(asked: &str) -> PathBuf {
    let name = asked.trim().rsplit('/').next().unwrap_or_default();
    let wanted = (name != "sh").then(|| find(name)).flatten();
    wanted.unwrap_or_else(|| crate::accounts::default_shell().into())
}

fn find(program: &str) -> Option<PathBuf> {
    let mut paths = PATH
        .split(':')
        .map(|folder| Path::new(folder).join(program));
    paths.find(|path| path.is_file())
}

fn run_logged(command: &mut Command, log: &File) -> io::Result<u8> {
    command.stdin(Stdio::null());
    command.stdout(log.try_clone()?).stderr(log.try_clone()?);
    sys::before_exec(command, sys::new_session);
    let status = command.status();
    let status = status.cannot(format_args!("run {}", command.get_program().display()))?;
    let signalled = status.signal().map(|signal| 128 + signal);
    Ok(status.code().or(signalled).unwrap_or(1) as u8)
}

/// Unpacks as root, because the folder may be anywhere, then gives the new files to the user.
fn install(user: &User, url: &str, folder: &Path, archive: &str, log: &File) -> io::Result<u8> {
    let root = User::named("root")?;
    let status = fetch(&root, url, archive, log)?;
    if status != 0 {
        return Ok(status);
    }
    let folder = Path::new(user.start_folder()).join(folder);
    make_folder(user, &folder).cannot(format_args!("make {}", folder.display()))?;
    let mut magic = Vec::new();
    File::open(archive)?.take(6).read_to_end(&mut magic)?;
    let tar = |action| {
        let mut tar = root.command("tar");
        tar.current_dir(&folder)
            .arg(action)
            .args(compression(&magic));
        tar.args(["-f", archive]);
        tar
    };
    let listing = tar("-t").output().cannot("run tar")?.stdout;
    let listing = String::from_utf8_lossy(&listing);
    let paths = listing.lines().map(|name| folder.join(name));
    // An archive's `./` would otherwise give its own mode to a folder such as /tmp.
    let mode = |path: PathBuf| {
        Some((
            fs::metadata(&path)
                .ok()
                .filter(fs::Metadata::is_dir)?
                .permissions(),
            path,
        ))
    };
    let modes = Vec::from_iter(paths.clone().filter_map(mode));
    let new = Vec::from_iter(paths.filter(|path| path.symlink_metadata().is_err()));
    let status = run_logged(&mut tar("-xo"), log)?;
    for (mode, path) in modes {
        let _ = fs::set_permissions(path, mode);
    }
    for path in new {
        // Tar leaves out members that it finds unsafe.
        let _ = user.own(path);
    }
    Ok(status)
}

fn fetch(root: &User, url: &str, archive: &str, log: &File) -> io::Result<u8> {
    let (program, options) = match (find("curl"), find("wget")) {
        (Some(curl), _) => (curl, &["-fsSL", "--connect-timeout", "30", "-o"][..]),
        (_, Some(wget)) => (wget, &["-T", "30", "-O"][..]),
        _ => {
            return Err(io::Error::other(
                "the image has no curl or wget to download with",
            ));
        }
    };
    let mut command = root.command(program);
    let status = run_logged(command.args(options).args([archive, "--", url]), log)?;
    if status != 0 {
        add_egress_hint(log)?;
    }
    Ok(status)
}

/// Whether a log has a message that curl, wget, apt, git or pip prints when it cannot reach a host.
fn shows_network_failure(log: &str) -> bool {
    let log = log.to_ascii_lowercase();
    let signs = [
        "resolv",
        "name resolution",
        "bad address",
        "unreachable",
        "failed to fetch",
        "failed to connect",
        "couldn't connect",
        "unable to locate package",
    ];
    signs.iter().any(|sign| log.contains(sign))
}

fn add_egress_hint(mut log: &File) -> io::Result<()> {
    if !has_default_route(&read("/proc/net/route")) {
        writeln!(
            log,
            "The node has no route to the outside, as egress is off. \
             `--egress` on `tessera serve` or `tessera up` turns it on."
        )?;
    }
    Ok(())
}

fn has_default_route(table: &str) -> bool {
    let mut masks = table.lines().map(|route| route.split_whitespace().nth(7));
    masks.any(|mask| mask == Some("00000000"))
}

fn make_folder(user: &User, folder: &Path) -> io::Result<()> {
    if folder.exists() {
        return Ok(());
    }
    fs::create_dir_all(folder)?;
    user.own(folder)
}

/// Tar's option for an archive that starts with these bytes. A URL's extension is often wrong.
fn compression(magic: &[u8]) -> Option<&'static str> {
    match magic {
        [0x1f, 0x8b, ..] => Some("-z"),
        [b'B', b'Z', b'h', ..] => Some("-j"),
        [0xfd, b'7', b'z', b'X', b'Z', ..] => Some("-J"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Some("--zstd"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_route_with_an_empty_mask_is_a_default_route() {
        let local = "eth1\t00010A0A\t00000000\t0001\t0\t0\t0\t00FFFFFF\t0\t0\t0\n";
        let default = "eth0\t00000000\t0202000A\t0003\t0\t0\t0\t00000000\t0\t0\t0\n";
        assert!(!has_default_route(local));
        assert!(has_default_route(&[local, default].concat()));
    }
}
