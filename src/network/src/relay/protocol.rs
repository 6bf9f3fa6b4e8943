//! Both ends of the protocol between a relay and its controller.
//!
//! A request is a line of JSON, and so is its reply: `null`, or why it failed. A controller first
//! asks for the relay's [`Capabilities`]. A relay of the first release takes that request for one
//! that closes the line of device 0, which does not exist, and replies `null`.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::capabilities::Capabilities;

/// What a relay of the first release understands.
const BASE_CAPABILITIES: &[&str] = &["from", "line", "line.to", "line.latency_us", "line.loss"];
/// What a relay of this version understands.
const CAPABILITIES: &[&str] = BASE_CAPABILITIES;
const HELLO: &str = r#"{"from":0,"line":null,"capabilities":true}"#;
/// The controller notices that a relay has ended, and gives a new one every line.
const REMEDY: &str = "end the tessera-relay process, and the server starts a new one";

/// Where the frames that a device receives are sent, and how they are delayed and lost.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct DelayLine {
    /// The index of the device that sends them on.
    pub to: u32,
    pub latency_us: u64,
    pub loss: f64,
}

/// A controller's end.
pub struct Connection {
    pub stream: UnixStream,
    capabilities: Capabilities,
}

/// A request that has been checked against a relay's capabilities.
pub struct Encoded(String);

#[derive(Serialize, Deserialize)]
struct SetLine {
    /// The index of the device that receives the frames.
    from: u32,
    /// `None` closes the line. A line also closes when its device is taken down or deleted.
    line: Option<DelayLine>,
}

impl Connection {
    pub fn open(stream: UnixStream) -> io::Result<Self> {
        let announced: Option<Capabilities> = exchange(&stream, &format!("{HELLO}\n"))?;
        let capabilities = announced.unwrap_or_else(|| Capabilities::new(BASE_CAPABILITIES));
        Ok(Self {
            stream,
            capabilities,
        })
    }

    /// Fails if the relay would not understand all of the request.
    pub fn encode(&self, from: u32, line: Option<DelayLine>) -> io::Result<Encoded> {
        let request = SetLine { from, line };
        (self.capabilities.encode(&request, "the relay", REMEDY)).map(Encoded)
    }

    /// Returns once the request is in force.
    pub fn send(&self, request: &Encoded) -> io::Result<()> {
        let failure: Option<String> = exchange(&self.stream, &request.0)?;
        failure.map_or(Ok(()), |why| Err(io::Error::other(why)))
    }
}

/// Serves one controller until it disconnects.
pub fn serve(
    mut controller: &UnixStream,
    mut set_line: impl FnMut(u32, Option<DelayLine>) -> io::Result<()>,
) -> io::Result<()> {
    let capabilities = Capabilities::new(CAPABILITIES);
    for request in BufReader::new(controller).lines() {
        let reply = match request?.as_str() {
            HELLO => json!(capabilities),
            request => {
                let request = capabilities.decode(request);
                let outcome = request.and_then(|SetLine { from, line }| set_line(from, line));
                json!(outcome.err().map(|error| error.to_string()))
            }
        };
        controller.write_all(format!("{reply}\n").as_bytes())?;
    }
    Ok(())
}

fn exchange<T: DeserializeOwned>(mut relay: &UnixStream, request: &str) -> io::Result<T> {
    relay.write_all(request.as_bytes())?;
    let mut reply = String::new();
    BufReader::new(relay).read_line(&mut reply)?;
    Ok(serde_json::from_str(&reply)?)
}

#[cfg(test)]
mod tests {
    use std::net::Shutdown;

    use super::*;

    const LINE: DelayLine = DelayLine {
        to: 9,
        latency_us: 500,
        loss: 0.25,
    };
    /// The bytes by which the first release sets `LINE`.
    const RELEASED: &str = "{\"from\":7,\"line\":{\"to\":9,\"latency_us\":500,\"loss\":0.25}}\n";

    /// A connection to a relay that answers the first request so, and the relay's end of it.
    fn connect(reply: &str) -> (Connection, UnixStream) {
        let (controller, mut relay) = UnixStream::pair().unwrap();
        relay.write_all(reply.as_bytes()).unwrap();
        (Connection::open(controller).unwrap(), relay)
    }

    /// What this version's relay replies to these bytes, and the lines that it sets.
    fn served(requests: &str) -> (String, Vec<(u32, Option<DelayLine>)>) {
        let (mut controller, relay) = UnixStream::pair().unwrap();
        controller.write_all(requests.as_bytes()).unwrap();
        controller.shutdown(Shutdown::Write).unwrap();
        let mut lines = Vec::new();
        let record = |from, line| {
            lines.push((from, line));
            Ok(())
        };
        serve(&relay, record).unwrap();
        drop(relay);
        (io::read_to_string(controller).unwrap(), lines)
    }

    #[test]
    fn a_released_relay_gets_the_released_bytes() {
        let (connection, mut relay) = connect("null\n");
        relay.write_all(b"null\n").unwrap();
        let request = connection.encode(7, Some(LINE)).unwrap();
        connection.send(&request).unwrap();
        drop(connection);
        let hello = "{\"from\":0,\"line\":null,\"capabilities\":true}\n";
        assert_eq!(
            io::read_to_string(relay).unwrap(),
            [hello, RELEASED].concat()
        );
    }

    #[test]
    fn a_released_relay_is_sent_no_field_that_it_would_ignore() {
        let (connection, _relay) = connect("null\n");
        let newer = json!({"from": 7, "line": {"to": 9, "jitter_us": 5}});
        let refusal = connection
            .capabilities
            .encode(&newer, "the relay", REMEDY)
            .unwrap_err();
        assert_eq!(refusal.kind(), io::ErrorKind::Unsupported);
        assert!(
            refusal.to_string().contains("\"line.jitter_us\""),
            "{refusal}"
        );
    }

    #[test]
    fn the_set_that_a_relay_announces_replaces_the_base_set() {
        let (connection, _relay) = connect(&served(&format!("{HELLO}\n")).0);
        assert!(connection.encode(7, Some(LINE)).is_ok());
        let (connection, _relay) = connect("[\"from\",\"line\"]\n");
        assert!(connection.encode(7, None).is_ok());
        assert!(connection.encode(7, Some(LINE)).is_err());
    }

    #[test]
    fn a_relay_serves_a_released_controller_and_refuses_an_unknown_field() {
        assert_eq!(served(RELEASED), ("null\n".into(), vec![(7, Some(LINE))]));
        let (reply, lines) = served(&RELEASED.replace("\"to\"", "\"jitter_us\":5,\"to\""));
        assert!(
            reply.contains("line.jitter_us") && lines.is_empty(),
            "{reply}"
        );
    }
}
