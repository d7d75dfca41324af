//! The server's message ids. One says where its message came from and where a reply must go, so any
//! node can take the acknowledgement or the reply, at any time. Where a reply goes is sealed with
//! the session's secret, so a client can answer only what it was asked.

use std::fmt;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use trunkline_model::ServiceName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Smid {
    pub(super) source: Source,
    pub(super) asker: Option<Asker>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    /// By its position in the mailbox, which no other letter of the user's will ever have.
    Letter(u64),
    /// By a random number, and the number that confirms it on its connection, or 0.
    Live(u64, u64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Asker {
    /// With the id of its request.
    Service(ServiceName, String),
    Call(String),
}

impl Smid {
    /// One whose seal is wrong has no asker.
    pub(super) fn parse(text: &str, secret: &[u8]) -> Option<Self> {
        let (text, seal) = text.rsplit_once('~').unwrap_or((text, ""));
        let is_sealed = || {
            hex::decode(seal).is_ok_and(|seal| {
                seal.len() == SEAL_BYTES && mac(text, secret).verify_truncated_left(&seal).is_ok()
            })
        };
        let (source, asker) = text
            .split_once('.')
            .map_or((text, None), |(source, asker)| (source, Some(asker).filter(|_| is_sealed())));
        let source = match source.split_once('-') {
            Some((nonce, number)) => Source::Live(nonce.parse().ok()?, number.parse().ok()?),
            None => Source::Letter(source.strip_prefix('m')?.parse().ok()?),
        };
        let asker = match asker.map(|asker| asker.split_once('.')) {
            None => None,
            Some(Some(("", call))) => Some(Asker::Call(call.to_owned())),
            Some(Some((service, id))) => Some(Asker::Service(service.parse().ok()?, id.to_owned())),
            Some(None) => return None,
        };
        Some(Self { source, asker })
    }

    pub(super) fn write(&self, secret: &[u8]) -> String {
        let text = match &self.asker {
            None => return self.source.to_string(),
            Some(Asker::Service(service, id)) => format!("{}.{service}.{id}", self.source),
            Some(Asker::Call(call)) => format!("{}..{call}", self.source),
        };
        format!("{text}~{}", hex::encode(&mac(&text, secret).finalize().into_bytes()[..SEAL_BYTES]))
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Letter(position) => write!(f, "m{position}"),
            Self::Live(nonce, number) => write!(f, "{nonce}-{number}"),
        }
    }
}

fn mac(text: &str, secret: &[u8]) -> Hmac<Sha256> {
    Hmac::<Sha256>::new_from_slice(secret)
        .expect("HMAC takes a key of any length")
        .chain_update(text)
}

const SEAL_BYTES: usize = 10;
