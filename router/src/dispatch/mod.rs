//! From a list of targets to a truthful outcome for each.
//!
//! A send becomes a [`Mission`]. Each client target is a [`Job`], which `routing` takes to its node,
//! or `mail` to its mailbox. All wildcards together, and each topic, are one [`FanoutJob`] for each
//! node. Their outcomes gather in a [`Tally`].

mod cache;
mod fanout;
mod locate;
mod mail;
mod mission;
mod receipt;
mod routing;
mod tally;

use std::collections::HashSet;
use std::sync::Arc;

use trunkline_model::{Fate, Target};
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
        let mut targets: Vec<_> =
            targets.into_iter().map(|text| (text.parse::<Target>(), text)).collect();
        let mut named = HashSet::new();
        if targets.len() > 1 {
            targets.retain(|(target, _)| {
                target.as_ref().map_or(true, |target| named.insert(target.clone()))
            });
        }
        let mission = Arc::new(Mission::new(
            action,
            terms,
            self.dispatcher.next_number(),
            order.cloned(),
            named,
        ));

        let fans_out =
            |(target, _): &(_, _)| matches!(target, Ok(Target::Wildcard(_) | Target::Topic(_)));
        if let Some(order) = order.filter(|_| targets.iter().any(fans_out)) {
            order.make_way_for(&mission).await;
        }
        let (slots, mut wildcards, mut owed_receipts, mut topics) =
            (targets.len(), Vec::new(), Vec::new(), Vec::new());
        for (target, text) in targets {
            let ticket = tally.open(text);
            match target
                .map_err(|error| Fate::rejected(error.to_string()))
                .and_then(|target| terms.admit(target))
            {
                Ok(Target::Client(address)) => match Job::new(address, mission.clone(), ticket) {
                    job if terms.ttl.is_some() => self.store_mail(job),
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
        if !owed_receipts.is_empty() || !topics.is_empty() {
            // These wait for the store. Only a stream must wait with them, for the sake of its order.
            let router = self.clone();
            let rest = self.tasks.spawn(async move {
                router.route_with_receipts(owed_receipts).await;
                for (topic, ticket) in topics {
                    router.publish(&mission, topic, ticket).await;
                }
            });
            if order.is_some() {
                let _ = rest.await;
            }
        }
        slots
    }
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
