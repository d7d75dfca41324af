//! Drains a client's mailbox, a window at a time. No I/O and no clock.

use std::collections::BTreeSet;
use std::mem::take;

use trunkline_store::{Letter, LetterId, Window};

#[derive(Default)]
pub(super) struct Mail {
    /// The store may have letters past the cursor.
    has_news: bool,
    cursor: u64,
    /// The positions of those written to the client, and not yet confirmed by it.
    unconfirmed: BTreeSet<u64>,
    unconfirmed_bytes: usize,
    /// Confirmed by the client, and not yet removed from the store.
    confirmed: Vec<LetterId>,
    underway: Option<Exchange>,
    /// Letters that the client cannot or will not take are behind the cursor.
    has_skipped: bool,
    /// It may take them now, so the next reading starts from the beginning.
    must_rewind: bool,
}

/// One call to the store. There is one at a time, so letters come in order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Exchange {
    pub(super) confirmed: Vec<LetterId>,
    pub(super) window: Window,
}

impl Mail {
    pub(super) fn is_idle(&self) -> bool {
        !self.has_skipped
            && !self.has_news
            && self.unconfirmed.is_empty()
            && self.confirmed.is_empty()
            && self.underway.is_none()
    }

    pub(super) fn handle_wake(&mut self) {
        self.has_news = true;
    }

    pub(super) fn handle_confirmed(&mut self, letter: LetterId, bytes: usize) {
        self.unconfirmed.remove(&letter.position);
        self.unconfirmed_bytes -= bytes;
        self.confirmed.push(letter);
    }

    pub(super) fn handle_skipped(&mut self, letter: &LetterId, bytes: usize) {
        self.unconfirmed.remove(&letter.position);
        self.unconfirmed_bytes -= bytes;
        self.has_skipped = true;
    }

    pub(super) fn handle_rewind(&mut self) {
        self.must_rewind = self.has_skipped;
    }

    /// A client that acknowledges by itself may do so lazily, and is let run further ahead.
    pub(super) fn poll_exchange(
        &mut self,
        may_deliver: bool,
        acknowledges: bool,
    ) -> Option<Exchange> {
        if self.must_rewind && self.underway.is_none() {
            self.cursor = 0;
            (self.must_rewind, self.has_skipped, self.has_news) = (false, false, true);
        }
        let room = (WINDOW_LETTERS * if acknowledges { 16 } else { 1 })
            .saturating_sub(self.unconfirmed.len());
        let reads =
            may_deliver && self.has_news && room > 0 && self.unconfirmed_bytes < WINDOW_BYTES;
        if self.underway.is_some() || (!reads && self.confirmed.is_empty()) {
            return None;
        }
        // Starting afresh whenever possible also finds letters that a new Redis has numbered lower.
        if self.unconfirmed.is_empty() && !self.has_skipped {
            self.cursor = 0;
        }
        let mut window = Window::default();
        if reads {
            window = Window {
                after: self.cursor,
                count: room.min(WINDOW_LETTERS),
                bytes: WINDOW_BYTES - self.unconfirmed_bytes,
            };
            self.has_news = false;
        }
        Some(
            self.underway.insert(Exchange { confirmed: take(&mut self.confirmed), window }).clone(),
        )
    }

    /// `None` if the exchange failed. The letters that it leaves must be written in order, or skipped.
    /// Returns the positions of those that it removed.
    pub(super) fn handle_exchanged(&mut self, letters: Option<&mut Vec<Letter>>) -> Vec<u64> {
        let Some(Exchange { confirmed, window }) = self.underway.take() else { return Vec::new() };
        let Some(letters) = letters else {
            self.has_news |= window.count > 0;
            self.confirmed.extend(confirmed);
            return Vec::new();
        };
        let bytes: usize = letters.iter().map(size).sum();
        self.has_news |=
            window.count > 0 && (letters.len() >= window.count || bytes >= window.bytes);
        self.cursor = letters.last().map_or(self.cursor, |last| last.id.position);
        // After a rewind, those that the client has had are read again too.
        letters.retain(|letter| {
            !self.confirmed.contains(&letter.id) && self.unconfirmed.insert(letter.id.position)
        });
        self.unconfirmed_bytes += letters.iter().map(size).sum::<usize>();
        confirmed.iter().map(|letter| letter.position).collect()
    }

    /// What the client has confirmed and the store may not know of.
    pub(super) fn into_confirmed(self) -> Vec<LetterId> {
        self.underway
            .into_iter()
            .flat_map(|exchange| exchange.confirmed)
            .chain(self.confirmed)
            .collect()
    }
}

/// Never less than the store counts, so a read that was cut by size is always seen to be.
pub(super) fn size(letter: &Letter) -> usize {
    letter.message.weight() + 8 * letter.message.headers.len()
}

const WINDOW_LETTERS: usize = 256;
const WINDOW_BYTES: usize = 1024 * 1024;

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;
    use trunkline_model::Message;

    use super::*;

    #[derive(Default)]
    struct World {
        mail: Mail,
        deposited: u64,
        mailbox: Vec<Letter>,
        exchange: Option<Exchange>,
        in_socket: VecDeque<Letter>,
        written: Vec<u64>,
    }

    impl World {
        fn deposit(&mut self, count: u64, body_bytes: usize) {
            let message = Message { body: vec![0; body_bytes].into(), ..Message::default() };
            for _ in 0..count {
                self.deposited += 1;
                self.mailbox.push(Letter {
                    id: LetterId { position: self.deposited, receipt: None },
                    message: message.clone(),
                });
            }
            self.mail.handle_wake();
        }

        /// Ends the exchange under way, and begins the next.
        fn exchange(&mut self, takes_effect: bool, is_answered: bool) {
            if let Some(Exchange { confirmed, window }) = self.exchange.take() {
                self.mailbox.retain(|letter| !takes_effect || !confirmed.contains(&letter.id));
                let mut bytes = 0;
                let later = self
                    .mailbox
                    .iter()
                    .filter(|letter| letter.id.position > window.after)
                    .take(window.count);
                let fits = |letter: &&Letter| {
                    bytes += letter.message.body.len();
                    bytes - letter.message.body.len() < window.bytes
                };
                let letters: Vec<_> = later.take_while(fits).cloned().collect();
                let mut letters = (takes_effect && is_answered).then_some(letters);
                self.mail.handle_exchanged(letters.as_mut());
                self.written.extend(letters.iter().flatten().map(|letter| letter.id.position));
                self.in_socket.extend(letters.into_iter().flatten());
            }
            self.exchange = self.mail.poll_exchange(true, false);
        }

        fn confirm(&mut self, count: usize) {
            for letter in self.in_socket.drain(..count.min(self.in_socket.len())) {
                self.mail.handle_confirmed(letter.id.clone(), size(&letter));
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_letter_is_written_once_in_order_within_the_window(steps in prop::collection::vec((0..6u8, 1..200u64), 1..30)) {
            let mut world = World::default();
            for (step, count) in steps {
                match step {
                    0 => world.deposit(count, 10),
                    1 => world.deposit(count % 4, WINDOW_BYTES / 2),
                    2 => world.confirm(count as usize),
                    3 => world.exchange(count % 2 == 0, false),
                    _ => world.exchange(true, true),
                }
                let bytes: usize = world.in_socket.iter().map(|letter| letter.message.body.len()).sum();
                prop_assert!(world.in_socket.len() <= WINDOW_LETTERS && bytes < 2 * WINDOW_BYTES);
            }
            while !world.mail.is_idle() {
                world.confirm(usize::MAX);
                world.exchange(true, true);
            }
            prop_assert_eq!((world.written, world.mailbox.len()), (Vec::from_iter(1..=world.deposited), 0));
        }
    }
}
