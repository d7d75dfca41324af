//! Between packets and the messages that cross the cluster. What only these protocols have travels
//! in headers.

use bytes::Bytes;
use serde::Deserialize;
use serde_json::json;
use trunkline_model::{Limits, Message};

use super::outgoing::{FRESH_FOR, Outgoing, write_time};
use super::packet::{Debug, Hop, Packet, Subject, parse_time};
use super::uri::{SERVER, Uri};
use super::{CthunConfig, Dialect, kind};
use crate::Frame;
use crate::json::{object, to_json};

/// The error says which limit the packet is over.
pub(super) fn to_message(packet: &Packet<'_>, config: &CthunConfig) -> Result<Message, String> {
    let limit = config.limits.get().body_bytes;
    if packet.data.len() > limit {
        return Err(format!("the data is too large: over max-body ({limit} bytes)"));
    }
    let mut message = Message {
        id: packet.id.clone(),
        kind: packet.kind.clone(),
        body: Bytes::copy_from_slice(packet.data),
        in_reply_to: packet.in_reply_to.clone().unwrap_or_default(),
        ..Message::default()
    };
    if [kind::ERROR, kind::EARLY_ERROR].contains(&packet.kind.as_str())
        && let Some(Failure { description, id }) = Failure::read(packet.data)
    {
        (message.kind, message.error) = (kind::ERROR.to_owned(), description);
        message.in_reply_to = id.unwrap_or(message.in_reply_to);
    }

    let text = |json| String::from_utf8(json).unwrap_or_default();
    let debug: Vec<_> = packet
        .debug
        .iter()
        .cloned()
        .chain([Debug { hops: vec![hop("accepted", config)] }])
        .collect();
    message.headers.insert(DEBUG.to_owned(), text(to_json(&debug)));
    if let Some(expires) = packet.expires {
        message.headers.insert(EXPIRES.to_owned(), write_time(expires));
        // Past this, each recipient sees itself alone as the target.
        let targets = to_json(
            &packet.targets.iter().map(|target| target.write(Dialect::Pcp1)).collect::<Vec<_>>(),
        );
        message
            .headers
            .extend((targets.len() <= TARGETS_BYTES).then(|| (TARGETS.to_owned(), text(targets))));
    }
    if message.metadata_len() > Limits::METADATA_BYTES {
        return Err(format!(
            "the envelope and debug chunks are too large: over {} bytes",
            Limits::METADATA_BYTES
        ));
    }
    Ok(message)
}

pub(super) fn to_frame(
    message: &Message,
    recipient: &Uri,
    dialect: Dialect,
    config: &CthunConfig,
) -> Frame {
    let header = |name| message.headers.get(name);
    let targets = header(TARGETS)
        .filter(|_| dialect != Dialect::Pcp2)
        .and_then(|json| serde_json::from_str(json).ok());
    let mut debug: Vec<Debug> =
        header(DEBUG).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
    if debug.is_empty() {
        debug.push(Debug { hops: Vec::new() });
    }
    debug.last_mut().into_iter().for_each(|ours| ours.hops.push(hop("deliver", config)));

    let mut outgoing = Outgoing {
        id: &message.id,
        kind: if message.kind.is_empty() { &message.service } else { &message.kind },
        sender: match &message.sender {
            Some(client) => Uri::of(client),
            None if message.notice().is_some() => Uri::broker(),
            None => Uri::service(&message.service),
        },
        targets: targets.unwrap_or_else(|| vec![recipient.clone()]),
        expires: header(EXPIRES)
            .and_then(|time| parse_time(time))
            .unwrap_or_else(|| (config.wall_clock)() + FRESH_FOR),
        in_reply_to: Some(message.in_reply_to.as_str()).filter(|id| !id.is_empty()),
        data: message.body.clone(),
        debug,
    };
    let subject = Subject { id: message.in_reply_to.clone(), kind: String::new() };
    if message.notice().is_some() && dialect != Dialect::Pcp2 {
        (outgoing.in_reply_to, outgoing.debug) = (None, Vec::new());
        outgoing.set_data(kind::TTL_EXPIRED, &json!({ "id": subject.id }));
    } else if !message.error.is_empty() {
        outgoing.set_error(dialect, &subject, &message.error);
    }
    outgoing.write(dialect)
}

/// The data of an error message, in any dialect.
#[derive(Deserialize)]
pub(super) struct Failure {
    pub(super) description: String,
    pub(super) id: Option<String>,
}

impl Failure {
    pub(super) fn read(data: &[u8]) -> Option<Self> {
        let bare =
            || serde_json::from_slice(data).map(|description| Self { description, id: None });
        let mut failure = object(data).or_else(|_| bare()).ok()?;
        failure.description.truncate(failure.description.floor_char_boundary(DESCRIPTION_BYTES));
        if failure.description.is_empty() {
            failure.description = "error".to_owned();
        }
        Some(failure)
    }
}

fn hop(stage: &str, config: &CthunConfig) -> Hop {
    let server = Uri::new(&config.server_name, SERVER).write(Dialect::Pcp1);
    Hop { server, stage: Some(stage.to_owned()), time: write_time((config.wall_clock)()) }
}

const EXPIRES: &str = "pcp-expires";
const TARGETS: &str = "pcp-targets";
const DEBUG: &str = "pcp-debug";
const TARGETS_BYTES: usize = 16 * 1024;
const DESCRIPTION_BYTES: usize = 8 * 1024;
