//! Puts one topic's messages in the store's order. No I/O and no clock.
//!
//! They come from all the routers, so one can overtake another, or be lost with its router.

use std::collections::BTreeMap;
use std::sync::Arc;

use trunkline_model::Position;

use super::TopicMessage;

#[derive(Default)]
pub(super) struct Sequencer {
    /// The last position released; `None` until the first subscriber has learned it from the store.
    head: Option<Position>,
    early: BTreeMap<Position, Arc<TopicMessage>>,
    early_bytes: usize,
    /// Messages up to here wait for no predecessor.
    excused: Position,
}

impl Sequencer {
    pub(super) fn has_head(&self) -> bool {
        self.head.is_some()
    }

    pub(super) fn handle_head(&mut self, head: Position) {
        self.head.get_or_insert(head);
    }

    pub(super) fn handle_message(&mut self, message: Arc<TopicMessage>) {
        let position = message.publication.position;
        if !self.early.contains_key(&position) {
            self.early_bytes += message.publication.message.weight();
            self.early.insert(position, message);
        }
    }

    /// Gives up on whatever is missing before this position.
    pub(super) fn excuse(&mut self, through: Position) {
        self.excused = self.excused.max(through);
    }

    pub(super) fn poll_next(&mut self) -> Option<Arc<TopicMessage>> {
        loop {
            let first = self.early.first_entry()?;
            let (position, previous) = (*first.key(), first.get().publication.previous);
            let is_repeat = self.head.is_some_and(|head| position <= head);
            if !is_repeat
                && self.head != Some(previous)
                && position > self.excused
                && self.early_bytes <= EARLY_BYTES
            {
                return None;
            }
            let message = first.remove();
            self.early_bytes -= message.publication.message.weight();
            if !is_repeat {
                self.head = Some(position);
                return Some(message);
            }
        }
    }

    /// If messages are waiting: the position after which some are missing, and the last that waits.
    pub(super) fn gap(&self) -> Option<(Position, Position)> {
        Some((self.head?, *self.early.last_key_value()?.0))
    }
}

const EARLY_BYTES: usize = 16 * 1024 * 1024;

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use trunkline_model::{Message, Publication, TopicName};

    use super::*;

    fn message(position: u64) -> Arc<TopicMessage> {
        let publication = Publication {
            position: Position(position),
            previous: Position(position - 1),
            message: Message::default(),
        };
        Arc::new(TopicMessage { topic: TopicName::new("news").unwrap(), publication })
    }

    fn released(sequencer: &mut Sequencer) -> Vec<u64> {
        std::iter::from_fn(|| sequencer.poll_next())
            .map(|message| message.publication.position.0)
            .collect()
    }

    #[test]
    fn a_gap_holds_back_what_follows_until_it_is_excused() {
        let mut sequencer = Sequencer::default();
        sequencer.handle_head(Position(1));
        [3, 4, 6].into_iter().for_each(|position| sequencer.handle_message(message(position)));
        assert_eq!(
            (released(&mut sequencer), sequencer.gap()),
            (vec![], Some((Position(1), Position(6))))
        );
        sequencer.excuse(Position(3));
        assert_eq!(released(&mut sequencer), [3, 4]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        /// Zero stands for the store's answer that the head is at 2.
        #[test]
        fn any_order_with_repeats_comes_out_in_order(arrivals in Just(vec![0, 1, 2, 3, 3, 4, 5, 5, 6]).prop_shuffle()) {
            let (mut sequencer, mut out) = (Sequencer::default(), Vec::new());
            for position in arrivals {
                if position == 0 { sequencer.handle_head(Position(2)) } else { sequencer.handle_message(message(position)) }
                out.extend(released(&mut sequencer));
            }
            prop_assert_eq!((out, sequencer.early_bytes), (vec![3, 4, 5, 6], 0));
        }
    }
}
