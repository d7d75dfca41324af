//! What a connection has written and not yet heard back about. No I/O and no clock.
//!
//! A WebSocket ping written after a message, and its pong, confirm that message: the client has read
//! that far. Pings are numbered, so one pong confirms all that came before its ping.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use trunkline_model::Message;
use trunkline_store::LetterId;

use crate::links::Followup;

#[derive(Default)]
pub(super) struct Awaited {
    /// Each with the number of the ping that will confirm it.
    live: VecDeque<(u64, Followup)>,
    letters: VecDeque<(u64, LetterId, usize)>,
    calls: BTreeMap<u64, Followup>,
    owes_ping: bool,
}

/// Numbers a connection's pings and calls. It outlives an [`Awaited`], so that a late answer cannot
/// pass for a later one's.
#[derive(Default)]
pub(super) struct Counter {
    pings: u64,
    calls: u64,
}

impl Awaited {
    pub(super) fn is_empty(&self) -> bool {
        self.live.is_empty() && self.letters.is_empty() && self.calls.is_empty()
    }

    pub(super) fn has_calls(&self, now: Instant) -> bool {
        self.calls.values().any(|call| call.deadline > now)
    }

    pub(super) fn wrote_message(&mut self, followup: Followup, counter: &Counter, now: Instant) {
        while self.live.pop_front_if(|(_, oldest)| oldest.deadline <= now).is_some() {}
        if self.live.len() == MAX_AWAITED {
            self.live.pop_front();
        }
        self.live.push_back((counter.pings + 1, followup));
        self.owes_ping = true;
    }

    pub(super) fn wrote_letter(&mut self, letter: LetterId, bytes: usize, counter: &Counter) {
        self.letters.push_back((counter.pings + 1, letter, bytes));
        self.owes_ping = true;
    }

    /// Returns the call's number.
    pub(super) fn begin_call(
        &mut self,
        followup: Option<Followup>,
        counter: &mut Counter,
        now: Instant,
    ) -> u64 {
        while self.calls.first_key_value().is_some_and(|(_, oldest)| oldest.deadline <= now)
            || self.calls.len() >= MAX_AWAITED
        {
            self.calls.pop_first();
        }
        counter.calls += 1;
        self.calls.extend(followup.map(|followup| (counter.calls, followup)));
        counter.calls
    }

    /// The payload of the ping to write now, if one is needed.
    pub(super) fn poll_ping(&mut self, counter: &mut Counter) -> Option<[u8; 8]> {
        std::mem::take(&mut self.owes_ping).then(|| {
            counter.pings += 1;
            counter.pings.to_be_bytes()
        })
    }

    /// Passes each confirmed letter, and its size, to `confirm`.
    pub(super) fn handle_pong(
        &mut self,
        payload: &[u8],
        counter: &Counter,
        mut confirm: impl FnMut(LetterId, usize),
    ) {
        // A pong that answers no ping of ours is a heartbeat, and confirms nothing.
        let Some(number) = payload
            .try_into()
            .ok()
            .map(u64::from_be_bytes)
            .filter(|&number| number <= counter.pings)
        else {
            return;
        };
        while let Some((_, followup)) = self.live.pop_front_if(|(ping, _)| *ping <= number) {
            followup.confirm(None);
        }
        while let Some((_, letter, bytes)) = self.letters.pop_front_if(|(ping, ..)| *ping <= number)
        {
            confirm(letter, bytes);
        }
    }

    /// A reply to a call that has timed out, or was never made, is dropped.
    pub(super) fn handle_reply(&mut self, call: u64, reply: Message) {
        if let Some(followup) = self.calls.remove(&call) {
            followup.confirm(Some(reply));
        }
    }
}

/// Past this, the oldest is given up on, and its sender is told UNKNOWN.
const MAX_AWAITED: usize = 50_000;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pong_confirms_only_what_was_written_before_its_ping() {
        let (mut awaited, mut counter) = (Awaited::default(), Counter::default());
        let mut pings = Vec::new();
        for positions in [1..3, 3..4, 4..5] {
            positions.for_each(|position| {
                awaited.wrote_letter(LetterId { position, receipt: None }, 0, &counter)
            });
            pings.extend(awaited.poll_ping(&mut counter));
        }
        assert_eq!((pings.len(), awaited.poll_ping(&mut counter)), (3, None));

        let mut confirmed_by = |payload: &[u8]| {
            let mut confirmed = Vec::new();
            awaited.handle_pong(payload, &counter, |letter, _| confirmed.push(letter.position));
            confirmed
        };
        assert_eq!([confirmed_by(b""), confirmed_by(&[0xff; 8])], [[0; 0]; 2]);
        assert_eq!(
            [confirmed_by(&pings[1]), confirmed_by(&pings[0]), confirmed_by(&pings[2])],
            [vec![1, 2, 3], vec![], vec![4]]
        );
    }
}
