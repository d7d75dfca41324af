//! Requests that a node has answered SENT, and for which a client's confirmation or reply is to come.

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use parking_lot::Mutex;
use trunkline_model::Fate;
use trunkline_proto::link::v1::Followup;

use crate::dispatch::{FanoutJob, Job, LiveReceipt};

/// By request id.
#[derive(Default)]
pub(super) struct Followups(Mutex<HashMap<u64, (Awaiting, Instant)>>);

pub(super) enum Awaiting {
    Unicast(Job),
    Fanout(FanoutJob),
    /// The sender has had its answer, and only its receipt is left.
    Receipt(Arc<LiveReceipt>),
}

impl Followups {
    pub(super) fn expect(&self, request: u64, awaiting: Awaiting, deadline: Instant) {
        self.0.lock().insert(request, (awaiting, deadline));
    }

    pub(super) fn handle(&self, Followup { id, pattern, confirmed, reply }: Followup) {
        let Some((awaiting, deadline)) = self.0.lock().remove(&id) else { return };
        let fate = if confirmed {
            Fate::DELIVERED
        } else {
            Fate::unknown("the connection ended before the client answered")
        };
        match awaiting {
            Awaiting::Unicast(job) if confirmed => job.confirm(reply.map(Into::into)),
            Awaiting::Unicast(job) => job.report(fate),
            Awaiting::Fanout(mut job) => {
                if job.follow_up(pattern, fate) {
                    self.expect(id, Awaiting::Fanout(job), deadline);
                }
            }
            Awaiting::Receipt(receipt) if confirmed => receipt.delivered(),
            Awaiting::Receipt(_) => {}
        }
    }

    /// Gives up on those whose deadline is `overdue`.
    pub(super) fn give_up(&self, overdue: impl Fn(Instant) -> bool, why: &'static str) {
        let given_up: Vec<_> =
            self.0.lock().extract_if(|_, (_, deadline)| overdue(*deadline)).collect();
        for (_, (awaiting, _)) in given_up {
            match awaiting {
                Awaiting::Unicast(job) => job.report(Fate::unknown(why)),
                Awaiting::Fanout(job) => job.fail(&Fate::unknown(why)),
                Awaiting::Receipt(_) => {}
            }
        }
    }
}
