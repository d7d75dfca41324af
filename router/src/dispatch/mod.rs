//! From a list of targets to a truthful outcome for each.
//!
//! A send becomes a [`Mission`]. Each client target is a [`Job`], which `routing` takes to its node,
//! or `mail` to its mailbox. All wildcards together, and each topic, are one [`FanoutJob`] for each
//! node. Their outcomes gather in a [`Tally`].

mod allowance;
mod cache;
mod fanout;
mod locate;
mod mail;
mod mission;
mod receipt;
mod routing;
mod select;
mod sessions;
mod tally;

use std::collections::HashSet;
use std::sync::Arc;

use tokio::task::JoinHandle;
use trunkline_model::{AddressError, Fate, Scheme, Target};
use trunkline_store::StoreError;

pub(crate) use self::fanout::FanoutJob;
pub(crate) use self::mail::Depositor;
pub(crate) use self::mission::{Action, Job, Mission, Order, Terms};
pub(crate) use self::receipt::LiveReceipt;
pub(crate) use self::routing::Dispatcher;
pub(crate) use self::tally::{Report, Tally};
use crate::Router;

impl Router {
    /// Sets one send on its way, and opens a slot in the tally for each distinct target. Returns how
    /// many slots that was. It waits only where the order of a stream demands it.
    pub(crate) async fn dispatch(
        self: &Arc<Self>,
        action: Action,
        terms: Terms,
        targets: Vec<String>,
        order: Option<&Arc<Order>>,
        tally: &Arc<Tally>,
    ) -> usize {
        let (mission, targets) = self.plan(action, terms, parse(targets), order);
        let fans_out =
            |(target, _): &(_, _)| matches!(target, Ok(Target::Wildcard(_) | Target::Topic(_)));
        if let Some(order) = order.filter(|_| targets.iter().any(fans_out)) {
            order.make_way_for(&mission).await;
        }
        let slots = targets.len();
        if let (Some(rest), Some(_)) = (self.launch(mission, targets, tally), order) {
            let _ = rest.await;
        }
        slots
    }

    /// The same, for a send that is in no stream.
    pub(crate) fn dispatch_now(
        self: &Arc<Self>,
        action: Action,
        terms: Terms,
        targets: Vec<String>,
        tally: &Arc<Tally>,
    ) {
        self.dispatch_parsed(action, terms, parse(targets), tally);
    }

    pub(crate) fn dispatch_parsed(
        self: &Arc<Self>,
        action: Action,
        terms: Terms,
        targets: Targets,
        tally: &Arc<Tally>,
    ) {
        let (mission, targets) = self.plan(action, terms, targets, None);
        self.launch(mission, targets, tally);
    }

    fn plan(
        &self,
        action: Action,
        terms: Terms,
        mut targets: Targets,
        order: Option<&Arc<Order>>,
    ) -> (Arc<Mission>, Targets) {
        let mut named = HashSet::new();
        if targets.len() > 1 {
            targets.retain(|(target, _)| {
                target.as_ref().map_or(true, |target| named.insert(target.clone()))
            });
        }
        (
            Arc::new(Mission::new(
                action,
                terms,
                self.dispatcher.next_number(),
                order.cloned(),
                named,
            )),
            targets,
        )
    }

    /// Returns the task of the targets that must wait for the store, if there are any.
    fn launch(
        self: &Arc<Self>,
        mission: Arc<Mission>,
        targets: Targets,
        tally: &Arc<Tally>,
    ) -> Option<JoinHandle<()>> {
        let (terms, mut wildcards, mut owed_receipts, mut topics) =
            (mission.terms, Vec::new(), Vec::new(), Vec::new());
        for (target, text) in targets {
            let ticket = tally.open(text);
            match target
                .map_err(|error| Fate::rejected(error.to_string()))
                .and_then(|target| terms.admit(target))
                .and_then(|target| mission.check_format(target))
            {
                Ok(Target::Client(address)) => match Job::new(address, mission.clone(), ticket) {
                    mut job if terms.only_if_absent => {
                        job.fallback = terms.ttl.map(|_| self.clone());
                        self.route(job);
                    }
                    // Whatever is sent to a session is stored first.
                    job if terms.ttl.is_some()
                        || (job.address.scheme() == Scheme::Mats
                            && mission.message().is_some()) =>
                    {
                        self.store_mail(job)
                    }
                    job if terms.receipt => owed_receipts.push(job),
                    job => self.route(job),
                },
                Ok(Target::Wildcard(pattern)) => wildcards.push((pattern, ticket)),
                Ok(Target::Topic(topic)) => topics.push((topic, ticket)),
                Err(fate) => ticket.report(Report::of_target(fate)),
            }
        }
        if !wildcards.is_empty() {
            self.fan_out(&mission, wildcards);
        }
        (!owed_receipts.is_empty() || !topics.is_empty()).then(|| {
            let router = self.clone();
            self.tasks.spawn(async move {
                router.route_with_receipts(owed_receipts).await;
                for (topic, ticket) in topics {
                    router.publish(&mission, topic, ticket).await;
                }
            })
        })
    }
}

/// Each with its text as the sender spelled it.
pub(crate) type Targets = Vec<(Result<Target, AddressError>, String)>;

fn parse(targets: Vec<String>) -> Targets {
    targets.into_iter().map(|text| (text.parse(), text)).collect()
}

/// What a failed write means for the message in it.
fn fate_of(error: &StoreError) -> Fate {
    match error {
        StoreError::Unavailable(_) => Fate::unavailable(error.to_string()),
        StoreError::InDoubt(_) | StoreError::Unreadable(_) => Fate::unknown(error.to_string()),
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use trunkline_model::Message;

    use super::*;

    pub(crate) fn mission(body_bytes: usize) -> Arc<Mission> {
        let message = Message { body: vec![0; body_bytes].into(), ..Message::default() };
        Arc::new(Mission::new(Action::Deliver(message), Terms::default(), 1, None, HashSet::new()))
    }

    pub(crate) fn job(address: &str, mission: &Arc<Mission>) -> Job {
        Job::new(
            address.parse().unwrap(),
            mission.clone(),
            Tally::new(None).open(address.to_owned()),
        )
    }
}
