//! The rule for when a connection may drop its buffers.
//!
//! tungstenite's buffers never shrink, and it shows neither a half-read frame nor a half-assembled
//! message. So the tracker follows the frame headers of the bytes that it is given, and gives it no
//! more than one frame at a time. Its state can then be thrown away exactly when [`may_park`] says.

/// Whether tungstenite holds nothing of the connection's.
///
/// `flushed` means that a flush has finished since the last write and the last read: a read can
/// queue a pong.
pub(super) fn may_park(tracker: &FrameTracker, flushed: bool, closing: bool) -> bool {
    flushed && !closing && tracker.is_between_messages()
}

#[derive(Debug, Default)]
pub(super) struct FrameTracker {
    header: [u8; MAX_HEADER_BYTES],
    header_len: u8,
    payload_left: u32,
    /// The size so far of a message whose last fragment has not begun.
    unfinished_message: Option<u32>,
    /// Its fragments so far. Empty ones would otherwise never reach the limit.
    fragments: u16,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct TooLarge;

impl FrameTracker {
    /// Takes in `bytes` up to the end of the current frame, and says how many that was. A message
    /// over `limit` is refused on its header, before any memory is spent on it.
    pub(super) fn advance(&mut self, bytes: &[u8], limit: u32) -> Result<usize, TooLarge> {
        let mut taken = 0;
        while self.payload_left == 0 {
            let Some(&byte) = bytes.get(taken) else { return Ok(taken) };
            self.header[usize::from(self.header_len)] = byte;
            self.header_len += 1;
            taken += 1;
            if let Some(length) = self.payload_length() {
                self.begin_payload(length, limit)?;
                break;
            }
        }
        let payload = self.payload_left.min((bytes.len() - taken).try_into().unwrap_or(u32::MAX));
        self.payload_left -= payload;
        Ok(taken + payload as usize)
    }

    fn is_between_messages(&self) -> bool {
        self.header_len == 0 && self.payload_left == 0 && self.unfinished_message.is_none()
    }

    /// `None` until the header is whole.
    fn payload_length(&self) -> Option<u64> {
        let [_, second, rest @ ..] = &self.header[..self.header_len.into()] else { return None };
        let mask_bytes = if second & MASKED == 0 { 0 } else { 4 };
        let (length_bytes, short_length) = match second & !MASKED {
            126 => (2, 0),
            127 => (8, 0),
            length => (0, length.into()),
        };
        (rest.len() == length_bytes + mask_bytes).then(|| {
            rest[..length_bytes]
                .iter()
                .fold(short_length, |length, &byte| length << 8 | u64::from(byte))
        })
    }

    fn begin_payload(&mut self, length: u64, limit: u32) -> Result<(), TooLarge> {
        self.header_len = 0;
        let is_control = self.header[0] & CONTROL != 0;
        let before = self.unfinished_message.filter(|_| !is_control).unwrap_or(0);
        let length = u32::try_from(length).map_err(|_| TooLarge)?;
        let total = length.checked_add(before).filter(|&total| total <= limit).ok_or(TooLarge)?;
        if !is_control {
            let earlier = self.unfinished_message.map_or(0, |_| self.fragments);
            self.fragments = earlier.checked_add(1).ok_or(TooLarge)?;
            self.unfinished_message = (self.header[0] & FINAL == 0).then_some(total);
        }
        self.payload_left = length;
        Ok(())
    }
}

const MAX_HEADER_BYTES: usize = 14;
const FINAL: u8 = 0x80;
const CONTROL: u8 = 0x08;
const MASKED: u8 = 0x80;
