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
    pinged: VecDeque<(u64, Owed)>,
    /// Those that the protocol's own acknowledgement will confirm, by number.
    tracked: BTreeMap<u64, Owed>,
    calls: BTreeMap<u64, Followup>,
    owes_ping: bool,
    since_sweep: usize,
}

/// Whom a confirmation is for.
pub(super) enum Owed {
    Router(Followup),
    /// With its size. The mailbox's window bounds these.
    Mailbox(LetterId, usize),
}

impl Owed {
    fn pay(self, confirm_letter: &mut impl FnMut(LetterId, usize)) {
        match self {
            Self::Router(followup) => followup.confirm(None),
            Self::Mailbox(letter, bytes) => confirm_letter(letter, bytes),
        }
    }

    fn is_wanted(&self, now: Instant) -> bool {
        !matches!(self, Self::Router(followup) if followup.deadline <= now)
    }
}

/// Numbers a connection's pings, calls and tracked messages. It outlives an [`Awaited`], so that a late answer cannot
/// pass for a later one's.
#[derive(Default)]
pub(super) struct Counter {
    pings: u64,
    calls: u64,
}

impl Awaited {
    pub(super) fn is_empty(&self) -> bool {
        self.pinged.is_empty() && self.tracked.is_empty() && self.calls.is_empty()
    }

    pub(super) fn has_calls(&self, now: Instant) -> bool {
        self.calls.values().any(|call| call.deadline > now)
    }

    /// For a message that the next ping will confirm.
    pub(super) fn await_pong(&mut self, owed: Owed, counter: &Counter, now: Instant) {
        if self.has_room(&owed, now) {
            self.pinged.push_back((counter.pings + 1, owed));
            self.owes_ping = true;
        }
    }

    /// For one that the client will acknowledge. Returns its number.
    pub(super) fn track(&mut self, owed: Owed, counter: &mut Counter, now: Instant) -> u64 {
        counter.calls += 1;
        if self.has_room(&owed, now) {
            self.tracked.insert(counter.calls, owed);
        }
        counter.calls
    }

    pub(super) fn leave_to_ping(&mut self, number: u64, counter: &Counter) {
        self.pinged.extend(self.tracked.remove(&number).map(|owed| (counter.pings + 1, owed)));
        self.owes_ping = true;
    }

    pub(super) fn handle_acknowledged(
        &mut self,
        number: u64,
        mut confirm: impl FnMut(LetterId, usize),
    ) {
        if let Some(owed) = self.tracked.remove(&number) {
            owed.pay(&mut confirm);
        }
    }

    /// Now and then, it forgets what no router is waiting for any more.
    fn has_room(&mut self, owed: &Owed, now: Instant) -> bool {
        self.since_sweep += 1;
        if self.since_sweep > (self.pinged.len() + self.tracked.len()) / 2 {
            self.since_sweep = 0;
            self.pinged.retain(|(_, owed)| owed.is_wanted(now));
            self.tracked.retain(|_, owed| owed.is_wanted(now));
        }
        matches!(owed, Owed::Mailbox(..)) || self.pinged.len() + self.tracked.len() < MAX_AWAITED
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

    /// Passes each confirmed letter, and its size, to `confirm`. Returns whether it confirmed anything.
    pub(super) fn handle_pong(
        &mut self,
        payload: &[u8],
        counter: &Counter,
        mut confirm: impl FnMut(LetterId, usize),
    ) -> bool {
        // A pong that answers no ping of ours is a heartbeat, and confirms nothing.
        let Some(number) = payload
            .try_into()
            .ok()
            .map(u64::from_be_bytes)
            .filter(|&number| number <= counter.pings)
        else {
            return false;
        };
        let before = self.pinged.len();
        while let Some((_, owed)) = self.pinged.pop_front_if(|(ping, _)| *ping <= number) {
            owed.pay(&mut confirm);
        }
        self.pinged.len() < before
    }

    /// A reply to a call that has timed out, or was never made, is dropped.
    pub(super) fn handle_reply(&mut self, call: u64, reply: Message) {
        if let Some(followup) = self.calls.remove(&call) {
            followup.confirm(Some(reply));
        }
    }
}

/// Past this, a sender is told UNKNOWN.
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
                awaited.await_pong(
                    Owed::Mailbox(LetterId { position, receipt: None }, 0),
                    &counter,
                    Instant::now(),
                )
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
