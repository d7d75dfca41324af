//! The chunked framing of Cthun and PCP 1: a version byte, then chunks of a descriptor, a signed
//! big-endian size and that many bytes.

/// Slices of one frame. Nothing is allocated on a size's say-so.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Chunks<'a> {
    pub(super) envelope: &'a [u8],
    /// Empty if absent. Some clients send an empty chunk in place of none.
    pub(super) data: &'a [u8],
    pub(super) debug: Vec<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum ChunkError {
    #[error("the frame has version {0}, and only 1 is known")]
    Version(u8),
    #[error("the frame ends inside a chunk")]
    Truncated,
    #[error("a chunk's size is negative")]
    NegativeSize,
    #[error("there is no chunk of type {0}")]
    UnknownType(u8),
    #[error("a frame has one envelope, then at most one data chunk, then its debug chunks")]
    Order,
    #[error("a frame may have {MAX_DEBUG_CHUNKS} debug chunks at most")]
    TooManyChunks,
}

impl<'a> Chunks<'a> {
    /// After an error, `self` has what came before the fault, so that the message can be named.
    pub(super) fn read(&mut self, frame: &'a [u8]) -> Result<(), ChunkError> {
        let (&version, mut rest) = frame.split_first().ok_or(ChunkError::Truncated)?;
        if version != VERSION {
            return Err(ChunkError::Version(version));
        }
        let mut last = None;
        while last.is_none() || !rest.is_empty() {
            let (&[descriptor, ref size @ ..], tail) =
                rest.split_first_chunk::<5>().ok_or(ChunkError::Truncated)?;
            let size =
                usize::try_from(i32::from_be_bytes(*size)).map_err(|_| ChunkError::NegativeSize)?;
            let content;
            (content, rest) = tail.split_at_checked(size).ok_or(ChunkError::Truncated)?;

            let kind = descriptor & TYPE_BITS;
            match (last.replace(kind), kind) {
                (None, ENVELOPE) => self.envelope = content,
                (Some(ENVELOPE), DATA) => self.data = content,
                (Some(_), DEBUG) if self.debug.len() == MAX_DEBUG_CHUNKS => {
                    return Err(ChunkError::TooManyChunks);
                }
                (Some(_), DEBUG) => self.debug.extend((!content.is_empty()).then_some(content)),
                (_, ENVELOPE | DATA | DEBUG) => return Err(ChunkError::Order),
                _ => return Err(ChunkError::UnknownType(kind)),
            }
        }
        Ok(())
    }

    /// What goes before the data and what goes after it, so that the data itself need not be copied.
    ///
    /// No chunk is empty, and there is no debug without data: each trips up some real client.
    pub(super) fn write(&self) -> (Vec<u8>, Vec<u8>) {
        let (mut head, mut tail) = (vec![VERSION], Vec::new());
        write_header(ENVELOPE, self.envelope, &mut head);
        head.extend_from_slice(self.envelope);
        if !self.data.is_empty() {
            write_header(DATA, self.data, &mut head);
            for chunk in &self.debug {
                write_header(DEBUG, chunk, &mut tail);
                tail.extend_from_slice(chunk);
            }
        }
        (head, tail)
    }
}

/// The limits on messages keep every size far below 2 GiB.
fn write_header(kind: u8, content: &[u8], frame: &mut Vec<u8>) {
    frame.push(kind);
    frame.extend_from_slice(&i32::try_from(content.len()).unwrap_or(i32::MAX).to_be_bytes());
}

const VERSION: u8 = 1;
/// The rest of a descriptor is reserved.
const TYPE_BITS: u8 = 0x0f;
const ENVELOPE: u8 = 1;
const DATA: u8 = 2;
const DEBUG: u8 = 3;
const MAX_DEBUG_CHUNKS: usize = 256;

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn read(frame: &[u8]) -> Result<Chunks<'_>, ChunkError> {
        let mut chunks = Chunks::default();
        chunks.read(frame).map(|()| chunks)
    }

    #[test]
    fn reserved_bits_are_masked_and_empty_chunks_are_absent() {
        let chunks = read(b"\x01\xf1\0\0\0\x01e\x82\0\0\0\0\x13\0\0\0\0\x03\0\0\0\x01d");
        assert_eq!(chunks, Ok(Chunks { envelope: b"e", data: b"", debug: vec![b"d"] }));
    }

    #[test]
    fn each_fault_is_named() {
        use ChunkError::*;
        for (frame, error) in [
            (&b""[..], Truncated),
            (b"\x01", Truncated),
            (b"\x02\x01\0\0\0\0", Version(2)),
            (b"\x01\x01\xff\xff\xff\xff", NegativeSize),
            (b"\x01\x01\x7f\xff\xff\xffe", Truncated),
            (b"\x01\x01\0\0\0\0\x02\0", Truncated),
            (b"\x01\x02\0\0\0\0", Order),
            (b"\x01\x01\0\0\0\0\x01\0\0\0\0", Order),
            (b"\x01\x01\0\0\0\0\x02\0\0\0\0\x02\0\0\0\0", Order),
            (b"\x01\x01\0\0\0\0\x03\0\0\0\0\x02\0\0\0\0", Order),
            (b"\x01\x01\0\0\0\0\x04\0\0\0\0", UnknownType(4)),
            (&[&b"\x01\x01\0\0\0\0"[..], &b"\x03\0\0\0\x01d".repeat(257)].concat(), TooManyChunks),
        ] {
            assert_eq!(read(frame), Err(error), "{frame:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn frames_round_trip(envelope in vec(any::<u8>(), 0..300), data in vec(any::<u8>(), 1..300), debug in vec(vec(any::<u8>(), 1..9), 0..4)) {
            let chunks = Chunks { envelope: &envelope, data: &data, debug: debug.iter().map(Vec::as_slice).collect() };
            let (head, tail) = chunks.write();
            let frame = [head, data.clone(), tail].concat();
            prop_assert_eq!(read(&frame), Ok(chunks));
        }

        #[test]
        fn noise_never_panics_or_yields_more_than_it_holds(noise in vec(prop_oneof![4 => 0..4u8, 1 => any::<u8>()], 0..40)) {
            let (frame, mut chunks) = ([&[VERSION, ENVELOPE, 0, 0, 0], &noise[..]].concat(), Chunks::default());
            let _ = chunks.read(&frame);
            prop_assert!(chunks.envelope.len() + chunks.data.len() + chunks.debug.concat().len() <= noise.len());
        }
    }
}
