//! Writing an envelope. Each gets a frame of its own, and an absent field is left out.

use std::io::Write;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use serde::Serialize;

use crate::Frame;
use crate::json::to_json;

#[must_use]
pub(super) struct Outgoing {
    head: Vec<u8>,
    body: Bytes,
}

impl Outgoing {
    pub(super) fn released(kind: &str) -> Self {
        Self { head: format!(r#"[{{"t":"{kind}""#).into(), body: Bytes::new() }
    }

    pub(super) fn draft(kind: &str) -> Self {
        Self { head: format!(r#"[{{"type":"{kind}""#).into(), body: Bytes::new() }
    }

    pub(super) fn with(mut self, key: &str, value: impl Serialize) -> Self {
        self.key(key);
        self.head.append(&mut to_json(&value));
        self
    }

    pub(super) fn with_some(self, key: &str, value: Option<impl Serialize>) -> Self {
        match value {
            Some(value) => self.with(key, value),
            None => self,
        }
    }

    /// Left out if it is empty.
    pub(super) fn with_text(self, key: &str, text: &str) -> Self {
        self.with_some(key, Some(text).filter(|text| !text.is_empty()))
    }

    /// Comes last. It must be JSON, or empty.
    pub(super) fn with_json(mut self, key: &str, json: Bytes) -> Self {
        if !json.is_empty() {
            self.key(key);
            self.body = json;
        }
        self
    }

    pub(super) fn frame(self, is_compressed: bool) -> Frame {
        if !is_compressed {
            return Frame::around(true, self.head, self.body, TAIL.into());
        }
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        let written = [&self.head, &self.body[..], TAIL]
            .into_iter()
            .try_for_each(|part| gzip.write_all(part));
        Frame::Binary(
            written.and_then(|()| gzip.finish()).expect("writing to memory cannot fail").into(),
        )
    }

    fn key(&mut self, key: &str) {
        self.head.extend([",\"", key, "\":"].into_iter().flat_map(str::bytes));
    }
}

const TAIL: &[u8] = b"}]";
