//! Finding the envelopes in a TCP stream: JSON objects back to back, with any white space between.

use crate::json::Nesting;
use crate::{Close, CloseCause};

/// It holds no memory between envelopes.
#[derive(Debug, Default)]
pub struct Splitter {
    nesting: Nesting,
    partial: Vec<u8>,
}

impl Splitter {
    /// Takes from `input` up to the end of the next envelope, or all of it if that is further on.
    pub fn next(&mut self, input: &mut &[u8], limit: usize) -> Result<Option<String>, Close> {
        if self.partial.is_empty() {
            *input = input.trim_ascii_start();
            if input.first().is_some_and(|&first| first != b'{') {
                return Err(Close::new(CloseCause::Malformed, "expected a JSON object"));
            }
        }
        let end = input.iter().position(|&byte| self.nesting.step(byte) == 0);
        let taken;
        (taken, *input) = input.split_at(end.map_or(input.len(), |last| last + 1));
        if self.partial.len() + taken.len() > limit {
            return Err(Close::new(
                CloseCause::TooLarge,
                format!(
                    "the envelope is over the limit of {limit} bytes (max-body, or before login, max-login-frame)"
                ),
            ));
        }
        self.partial.extend_from_slice(taken);
        let envelope =
            end.map(|_| String::from_utf8(std::mem::take(&mut self.partial))).transpose();
        envelope.map_err(|_| Close::new(CloseCause::InvalidText, "an envelope is not UTF-8"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(pieces: &[&[u8]], limit: usize) -> Result<Vec<String>, CloseCause> {
        let (mut splitter, mut envelopes) = (Splitter::default(), Vec::new());
        for mut piece in pieces.iter().copied() {
            while !piece.is_empty() {
                envelopes.extend(splitter.next(&mut piece, limit).map_err(|close| close.cause)?);
            }
        }
        Ok(envelopes)
    }

    #[test]
    fn a_stream_cut_at_any_two_bytes_gives_the_same_envelopes() {
        let envelopes = [r#"{"a":"}\"{ é\\"}"#, r#"{ "b": [{}, "]"] }"#, "{}"];
        let stream =
            format!("{}{}\r\n {}\n", envelopes[0], envelopes[1], envelopes[2]).into_bytes();
        for first in 0..=stream.len() {
            for second in first..=stream.len() {
                assert_eq!(
                    split(&[&stream[..first], &stream[first..second], &stream[second..]], 100)
                        .unwrap(),
                    envelopes
                );
            }
        }
    }

    #[test]
    fn what_is_not_an_envelope_is_refused_at_once() {
        assert_eq!(split(&[b"{}GET /"], 100), Err(CloseCause::Malformed));
        assert_eq!(split(&[b"{\"a\":", b"\"bcd"], 8), Err(CloseCause::TooLarge));
        assert_eq!(split(&[b"{\"\xff\"}"], 8), Err(CloseCause::InvalidText));
    }
}
