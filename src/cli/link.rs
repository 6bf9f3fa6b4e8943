//! `tessera link`: shows a slice's links, or changes one while it is in use.

use anyhow::{Result, bail};
use tessera_api::wire::{self, LinkChange, Shaping};
use tessera_rspec::{FRACTION, Fault, KBIT, MICROSECONDS, capacity_note};
use tessera_support::config::DataFolder;

use super::client::Who;
use super::output::{Format, note, table};

#[derive(clap::Args)]
pub(super) struct Args {
    slice: String,
    /// The link's name in the RSpec [default: show them all]
    link: Option<String>,
    /// Take carrier from every member, or give it back
    #[arg(conflicts_with_all = ["from", "to"])]
    state: Option<State>,
    /// In kbit/s, or with a unit, as in 10mbit; 0 is no limit
    #[arg(long, requires = "link", value_name = "RATE", value_parser = capacity)]
    capacity: Option<Capacity>,
    /// One way, in milliseconds, or with a unit, as in 500us
    #[arg(long, requires = "link", value_name = "TIME", value_parser = microseconds)]
    latency: Option<u64>,
    /// Each way, as in 0.01 or 1%
    #[arg(long, requires = "link", value_name = "FRACTION", value_parser = fraction)]
    loss: Option<f64>,
    /// Shape only what this node sends
    #[arg(long, requires = "link", value_name = "NODE")]
    from: Option<String>,
    /// Shape only what this node receives
    #[arg(long, requires = "link", value_name = "NODE", conflicts_with = "from")]
    to: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    who: Who,
}

#[derive(Clone)]
struct Capacity {
    kbit: u64,
    /// How the unit was read, if it could mean bytes.
    note: Option<String>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum State {
    Up,
    Down,
}

pub(super) async fn run(data: &DataFolder, args: Args) -> Result<()> {
    if let Some(reading) = args.capacity.as_ref().and_then(|it| it.note.as_ref()) {
        note(format_args!("note: {reading}"));
    }
    let change = LinkChange {
        from: args.from,
        to: args.to,
        capacity_kbit: args.capacity.map(|capacity| capacity.kbit),
        latency_us: args.latency,
        loss: args.loss,
        down: args.state.map(|state| state == State::Down),
    };
    let mut http = args.who.session(data).await?.http;
    let is_change = change != LinkChange::default();
    let mut slice: wire::Slice = match &args.link {
        Some(link) if is_change => {
            http.post(&["slices", &args.slice, "links", link], &change)
                .await?
        }
        _ => http.get(&["slices", &args.slice]).await?,
    };
    if let Some(name) = &args.link {
        slice
            .links
            .retain(|link| link.id.to_lowercase() == name.to_lowercase());
        if slice.links.is_empty() {
            bail!("the slice has no link {name:?}: `tessera link SLICE` lists its links");
        }
    }
    if is_change {
        slice.links.iter().try_for_each(require_in_effect)?;
    }
    args.format.print(&slice.links, |links| listing(links))
}

fn require_in_effect(link: &wire::Link) -> Result<()> {
    let (name, why) = (&link.id, link.error.as_deref());
    match link.status.as_str() {
        "failed" => bail!(
            "the change is stored, but the link {name} has failed: {}",
            why.unwrap_or("the server's log says why")
        ),
        "changing" => bail!(
            "the change is stored, but is not in effect on the link {name} yet: {}",
            why.unwrap_or("the server is still working on it")
        ),
        _ => Ok(()),
    }
}

/// The links that are down or shaped, as a table after a blank line; nothing if there is none.
pub(super) fn remarkable(links: &[wire::Link]) -> String {
    let is_shaped = |end: &wire::LinkEnd| [end.outbound, end.inbound] != [Shaping::default(); 2];
    let is_remarkable = |link: &&wire::Link| link.down || link.shaping.iter().any(is_shaped);
    let mut links = links.iter().filter(is_remarkable).peekable();
    match links.peek() {
        Some(_) => format!("\n{}\n", listing(links)),
        None => String::new(),
    }
}

fn listing<'a>(links: impl IntoIterator<Item = &'a wire::Link>) -> String {
    let rows = links.into_iter().flat_map(|link| {
        link.shaping.iter().map(|end| {
            [
                link.id.clone(),
                if link.down { "down" } else { "up" }.to_owned(),
                end.node.clone(),
                in_words(end.outbound),
                in_words(end.inbound),
            ]
        })
    });
    table(["LINK", "STATE", "NODE", "SENDS", "RECEIVES"], rows)
}

fn in_words(shaping: Shaping) -> String {
    let Shaping {
        capacity_kbit,
        latency_us,
        loss,
    } = shaping;
    let words = [
        capacity_kbit.map(|kbit| format!("{} Mbit/s", kbit as f64 / 1e3)),
        (latency_us > 0).then(|| format!("{} ms", latency_us as f64 / 1e3)),
        (loss > 0.0).then(|| format!("{}% loss", (loss * 100.0) as f32)),
    ];
    let words: Vec<_> = words.into_iter().flatten().collect();
    if words.is_empty() {
        "-".to_owned()
    } else {
        words.join(", ")
    }
}

fn capacity(text: &str) -> Result<Capacity, Fault> {
    Ok(Capacity {
        kbit: KBIT.read("capacity", text)?.ceil() as u64,
        note: capacity_note(text),
    })
}

fn microseconds(text: &str) -> Result<u64, Fault> {
    Ok(MICROSECONDS.read("latency", text)?.round() as u64)
}

fn fraction(text: &str) -> Result<f64, Fault> {
    FRACTION.read("loss", text)
}
