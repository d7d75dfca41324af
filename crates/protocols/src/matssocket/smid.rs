//! The server's message ids. One says where its message came from and where a reply must go, so any
//! node can take the acknowledgement or the reply, at any time.

use std::fmt;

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
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (source, asker) =
            text.split_once('.').map_or((text, None), |(source, asker)| (source, Some(asker)));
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
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Letter(position) => write!(f, "m{position}"),
            Self::Live(nonce, number) => write!(f, "{nonce}-{number}"),
        }
    }
}

impl fmt::Display for Smid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.asker {
            None => self.source.fmt(f),
            Some(Asker::Service(service, id)) => write!(f, "{}.{service}.{id}", self.source),
            Some(Asker::Call(call)) => write!(f, "{}..{call}", self.source),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_read_as_they_are_written() {
        for text in ["m17", "m17.Shop.a.b", "m17..c0ffee", "5-0", "5-9.shop."] {
            assert_eq!(Smid::parse(text).unwrap().to_string(), text);
        }
        assert_eq!(["", "17", "m17.shop", "m1.a b.c"].map(Smid::parse), [const { None }; 4]);
    }
}
