//! The events that one consumer holds, and what its verdicts come to. No I/O and no clock.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use tracing::field::Empty;
use trunkline_model::{Address, ChangeState, Content, Message, Notice, header};
use trunkline_runtime::span_under;
use trunkline_runtime::trace::{self, Parent, Span};
use trunkline_store::{Held, Place, Settlement};

pub(super) struct Holdings {
    /// By event id.
    held: HashMap<String, Holding>,
    bytes: usize,
    prefetch: usize,
    /// Not yet written to the store.
    pub(super) settlements: Vec<(Place, Settlement)>,
    /// Verdicts that devices are to be told of. They are written before the settlements, so that a
    /// router's death in between leads to a repeat and not to a loss.
    pub(super) decided_changes: Vec<(Address, ChangeState)>,
    /// Likewise, for the clients that await a message's verdict.
    pub(super) notices: Vec<(Address, Message)>,
    /// Retries that their clients were told are final, and so must be, whatever attempts were excused.
    pub(super) given_up: Vec<(Place, Settlement)>,
    last_attempt: u32,
}

struct Holding {
    place: Place,
    attempt: u32,
    since: Instant,
    changed_device: Option<Address>,
    /// The client that awaits the verdict, and the notice that it would get of acceptance.
    awaited: Option<Box<(Address, Message)>>,
    span: Option<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Accept,
    Refuse,
    Retry,
}

impl Holdings {
    pub(super) fn new(prefetch: usize, last_attempt: u32) -> Self {
        Self {
            held: HashMap::default(),
            bytes: 0,
            prefetch,
            settlements: Vec::new(),
            decided_changes: Vec::new(),
            notices: Vec::new(),
            given_up: Vec::new(),
            last_attempt,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    /// How many more events the consumer may be given.
    pub(super) fn room(&self) -> usize {
        if self.bytes < HELD_BYTES { self.prefetch.saturating_sub(self.held.len()) } else { 0 }
    }

    pub(super) fn hold(&mut self, Held { place, attempt, event }: &mut Held, now: Instant) {
        let mut span = None;
        if let Content::Message(message) = &mut event.content
            && let Some(parent) = Parent::of(&message.headers)
        {
            let consume = span_under!(
                parent,
                "consume",
                otel.kind = "consumer",
                event = event.id,
                attempt = *attempt,
                verdict = Empty
            );
            trace::pass_on(span.insert(consume), &mut message.headers);
        }
        let changed_device =
            matches!(event.content, Content::DeviceChange { .. }).then(|| event.client.clone());
        let awaited = match &event.content {
            Content::Message(message) if event.awaits_verdict => {
                let mut notice = Notice::Accepted.about(event.id.clone(), message.id.clone(), "");
                notice.headers.extend(
                    header::IN_NOTICES.iter().filter_map(|&name| {
                        Some((name.to_owned(), message.header(name)?.to_owned()))
                    }),
                );
                Some(Box::new((event.client.clone(), notice)))
            }
            _ => None,
        };
        self.bytes += place.bytes();
        let earlier = self.held.insert(
            event.id.clone(),
            Holding { place: *place, attempt: *attempt, since: now, changed_device, awaited, span },
        );
        if let Some(earlier) = earlier {
            self.bytes -= earlier.place.bytes();
            // An event can be spooled twice, and one verdict will come for both.
            self.settlements
                .extend((earlier.place != *place).then_some((earlier.place, Settlement::Done)));
        }
    }

    /// Returns false for an event that is not held: it may have timed out, or be settled already.
    pub(super) fn settle(&mut self, event_id: &str, verdict: Verdict, reason: &str) -> bool {
        let Some(holding) = self.held.remove(event_id) else { return false };
        self.bytes -= holding.place.bytes();
        if let Some(span) = &holding.span {
            span.record("verdict", tracing::field::debug(verdict));
        }
        let reason = &reason[..reason.floor_char_boundary(REASON_BYTES)];
        let is_final = verdict != Verdict::Retry || holding.attempt >= self.last_attempt;
        let awaited = holding.awaited.filter(|_| is_final);
        let settlements = if awaited.is_some() && verdict == Verdict::Retry {
            &mut self.given_up
        } else {
            &mut self.settlements
        };
        if let Some((client, mut notice)) = awaited.map(|awaited| *awaited) {
            if verdict != Verdict::Accept {
                let reason = if reason.is_empty() { "the service refused it" } else { reason };
                notice = Message {
                    headers: notice.headers,
                    ..Notice::Refused.about(notice.id, notice.in_reply_to, reason)
                };
            }
            self.notices.push((client, notice));
        }
        let (settlement, change) = match verdict {
            Verdict::Accept => (Settlement::Done, Some(ChangeState::Accepted)),
            Verdict::Refuse => (Settlement::Done, Some(ChangeState::Refused)),
            Verdict::Retry => (
                Settlement::Retry { after: backoff(holding.attempt), reason: reason.to_owned() },
                None,
            ),
        };
        settlements.push((holding.place, settlement));
        self.decided_changes.extend(holding.changed_device.zip(change));
        true
    }

    /// Gives back what has been held for longer than `limit`. Only the oldest of all is to blame:
    /// the others may have been waiting behind it.
    pub(super) fn expire(&mut self, limit: Duration, now: Instant) {
        let oldest = self.held.values().map(|holding| holding.place).min();
        for (_, Holding { place, .. }) in
            self.held.extract_if(|_, holding| holding.since + limit <= now)
        {
            self.bytes -= place.bytes();
            let blame = || Settlement::Retry {
                after: Duration::ZERO,
                reason: format!("not settled within settle-time ({limit:?})"),
            };
            self.settlements
                .push((place, if Some(place) == oldest { blame() } else { Settlement::Return }));
        }
    }

    /// Gives back everything, through no fault of any event.
    pub(super) fn return_all(&mut self) {
        self.bytes = 0;
        self.settlements
            .extend(self.held.drain().map(|(_, holding)| (holding.place, Settlement::Return)));
    }
}

fn backoff(attempt: u32) -> Duration {
    FIRST_BACKOFF
        .saturating_mul(2u32.saturating_pow(attempt.saturating_sub(1)))
        .min(LONGEST_BACKOFF)
}

const HELD_BYTES: usize = 64 * 1024 * 1024;
const REASON_BYTES: usize = 1024;
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retries_back_off_to_a_ceiling() {
        assert_eq!(
            [1, 2, 7, 8, u32::MAX].map(|attempt| backoff(attempt).as_millis()),
            [50, 100, 3200, 5000, 5000]
        );
    }
}
