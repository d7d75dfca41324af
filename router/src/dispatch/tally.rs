//! Where the outcomes of one request gather. No I/O and no clock.

use std::future::poll_fn;
use std::mem::take;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Instant;

use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout_at;
use trunkline_model::{Address, Fate};

pub(crate) struct Tally {
    state: Mutex<State>,
    /// The request's share of the router's memory, held for as long as any of its jobs lives.
    _admission: Option<OwnedSemaphorePermit>,
}

#[derive(Default)]
struct State {
    slots: Vec<Slot>,
    open_tickets: usize,
    waiter: Option<Waker>,
}

/// All that is known of one target.
pub(crate) struct Slot {
    /// As the sender spelled it.
    pub(crate) target: String,
    pub(crate) reports: SmallVec<[Report; 1]>,
    open_tickets: u32,
    /// What is said if there are no reports.
    otherwise: Option<Fate>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Report {
    /// Set where the target was a bare identity.
    pub(crate) connection: Option<Address>,
    pub(crate) fate: Fate,
    pub(crate) count: u32,
}

impl Report {
    pub(crate) fn of_target(fate: Fate) -> Self {
        Self { connection: None, fate, count: 1 }
    }
}

impl Tally {
    pub(crate) fn new(admission: Option<OwnedSemaphorePermit>) -> Arc<Self> {
        Arc::new(Self { state: Mutex::default(), _admission: admission })
    }

    /// Makes room for this many more targets.
    pub(crate) fn reserve(&self, targets: usize) {
        self.state.lock().slots.reserve(targets);
    }

    pub(crate) fn open(self: &Arc<Self>, target: String) -> Ticket {
        let mut state = self.state.lock();
        state.slots.push(Slot {
            target,
            reports: SmallVec::new(),
            open_tickets: 1,
            otherwise: Some(Fate::OFFLINE),
        });
        state.open_tickets += 1;
        Ticket { tally: Some(self.clone()), slot: state.slots.len() - 1 }
    }

    /// Waits until every ticket has been handed in. Every errand has a deadline, so each will be.
    pub(crate) async fn settled(&self) {
        poll_fn(|cx| {
            let mut state = self.state.lock();
            if state.open_tickets == 0 {
                return Poll::Ready(());
            }
            state.waiter = Some(cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// Likewise, but no later than a deadline. What is still open then is reported as such.
    pub(crate) async fn settled_by(&self, deadline: Option<Instant>) {
        match deadline {
            Some(deadline) => drop(timeout_at(deadline.into(), self.settled()).await),
            None => self.settled().await,
        }
    }

    /// The fate at a send's one target.
    pub(crate) fn take_first(&self) -> Fate {
        self.take()
            .into_iter()
            .flat_map(|slot| slot.reports)
            .next()
            .map_or(Fate::OFFLINE, |report| report.fate)
    }

    /// The slots as they stand, in the order in which they were opened.
    pub(crate) fn take(&self) -> Vec<Slot> {
        let mut slots = take(&mut self.state.lock().slots);
        for slot in &mut slots {
            if slot.open_tickets == 0 && !slot.reports.is_empty() {
                continue;
            }
            let is_topic = |start: &str| start.eq_ignore_ascii_case("topic:");
            let count = u32::from(
                !slot.target.contains('*') && !slot.target.get(..6).is_some_and(is_topic),
            );
            if slot.open_tickets > 0 {
                slot.reports.push(Report {
                    connection: None,
                    fate: Fate::unknown("the call's deadline came first"),
                    count,
                });
            } else {
                slot.reports.extend(slot.otherwise.take().map(|fate| Report {
                    connection: None,
                    fate,
                    count,
                }));
            }
        }
        slots
    }
}

/// A duty to account for part of one target. One that is merely dropped reports UNKNOWN, so that no
/// slip can ever read as OFFLINE.
pub(crate) struct Ticket {
    tally: Option<Arc<Tally>>,
    slot: usize,
}

impl Ticket {
    pub(crate) fn split(&self) -> Self {
        if let Some(tally) = &self.tally {
            let mut state = tally.state.lock();
            state.open_tickets += 1;
            if let Some(slot) = state.slots.get_mut(self.slot) {
                slot.open_tickets += 1;
            }
        }
        Self { tally: self.tally.clone(), slot: self.slot }
    }

    /// Reports about the target as a whole are summed by outcome.
    pub(crate) fn report(mut self, report: Report) {
        self.hand_in(|slot| {
            let is_alike = |other: &&mut Report| {
                other.connection.is_none() && other.fate.outcome == report.fate.outcome
            };
            match slot.reports.iter_mut().find(is_alike).filter(|_| report.connection.is_none()) {
                Some(alike) => alike.count += report.count,
                None => slot.reports.push(report),
            }
        });
    }

    pub(crate) fn close(mut self) {
        self.hand_in(|_| {});
    }

    /// Like [`Self::close`], where there may be nodes that the router does not know of.
    pub(crate) fn close_in_doubt(mut self) {
        self.hand_in(|slot| {
            slot.otherwise = Some(Fate::unavailable(
                "no linked node has it, and the store cannot say if another does",
            ))
        });
    }

    /// The target needs no outcome of its own.
    pub(crate) fn waive(mut self) {
        self.hand_in(|slot| slot.otherwise = None);
    }

    fn hand_in(&mut self, edit: impl FnOnce(&mut Slot)) {
        let Some(tally) = self.tally.take() else { return };
        let mut state = tally.state.lock();
        // The slots have gone if the caller could not wait.
        if let Some(slot) = state.slots.get_mut(self.slot) {
            slot.open_tickets -= 1;
            edit(slot);
        }
        state.open_tickets -= 1;
        if state.open_tickets == 0
            && let Some(waiter) = state.waiter.take()
        {
            waiter.wake();
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.hand_in(|slot| {
            slot.reports.push(Report::of_target(Fate::unknown("the router gave up on it")))
        });
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use trunkline_model::Outcome::{self, *};

    use super::*;

    fn outcomes(tally: &Tally) -> Vec<Vec<(Outcome, u32)>> {
        let of_slot = |slot: Slot| {
            slot.reports.iter().map(|report| (report.fate.outcome, report.count)).collect()
        };
        tally.take().into_iter().map(of_slot).collect()
    }

    #[test]
    fn only_a_target_that_was_fully_accounted_for_is_offline() {
        let tally = Tally::new(None);
        let [closed, dropped, late] = ["a", "b", "c"].map(|target| tally.open(target.into()));
        closed.close();
        drop(dropped);
        assert_eq!(tally.settled().now_or_never(), None);
        assert_eq!(outcomes(&tally), [[(Offline, 1)], [(Unknown, 1)], [(Unknown, 1)]]);

        late.report(Report::of_target(Fate::SENT));
        assert_eq!(tally.settled().now_or_never(), Some(()));
    }

    #[test]
    fn a_wildcard_is_summed_over_nodes() {
        let tally = Tally::new(None);
        let ticket = tally.open("device://*".into());
        for (fate, count) in [(Fate::SENT, 2), (Fate::unavailable("behind"), 1), (Fate::SENT, 3)] {
            ticket.split().report(Report { connection: None, fate, count });
        }
        ticket.close();
        assert_eq!(outcomes(&tally), [[(Sent, 5), (Unavailable, 1)]]);
    }
}
