//! From a list of targets to a truthful outcome for each.
//!
//! A send becomes a [`Mission`]. Each client target is a [`Job`], which `routing` takes to its node;
//! all wildcards together are one [`FanoutJob`] for each node. Their outcomes gather in a [`Tally`].

mod cache;
mod fanout;
mod locate;
mod mission;
mod routing;
mod tally;

use std::collections::HashSet;
use std::sync::Arc;

use trunkline_model::{Fate, Target};

pub(crate) use self::fanout::FanoutJob;
pub(crate) use self::mission::{Action, Job, Mission, Order};
pub(crate) use self::routing::Dispatcher;
pub(crate) use self::tally::{Report, Tally};
use crate::Router;

impl Router {
    /// Sets one send on its way, and opens a slot in the tally for each distinct target. Returns how
    /// many slots that was. It waits only where the order of a stream demands it.
    pub(crate) async fn dispatch(
        self: &Arc<Self>,
        action: Action,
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
        let mission =
            Arc::new(Mission::new(action, self.dispatcher.next_number(), order.cloned(), named));

        let (slots, mut wildcards) = (targets.len(), Vec::new());
        if let Some(order) = order
            .filter(|_| targets.iter().any(|(target, _)| matches!(target, Ok(Target::Wildcard(_)))))
        {
            order.make_way_for(&mission).await;
        }
        for (target, text) in targets {
            let ticket = tally.open(text);
            match target {
                Ok(Target::Client(address)) => {
                    self.route(Job::new(address, mission.clone(), ticket))
                }
                Ok(Target::Wildcard(pattern)) => wildcards.push((pattern, ticket)),
                Ok(Target::Topic(_)) => {
                    ticket.report(Report::of_target(Fate::rejected("topics are not implemented")))
                }
                Err(error) => ticket.report(Report::of_target(Fate::rejected(error.to_string()))),
            }
        }
        if !wildcards.is_empty() {
            self.fan_out(&mission, wildcards);
        }
        slots
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use trunkline_model::Message;

    use super::*;

    pub(crate) fn mission(body_bytes: usize) -> Arc<Mission> {
        let message = Message { body: vec![0; body_bytes].into(), ..Message::default() };
        Arc::new(Mission::new(Action::Deliver(message), 1, None, HashSet::new()))
    }

    pub(crate) fn job(address: &str, mission: &Arc<Mission>) -> Job {
        Job::new(
            address.parse().unwrap(),
            mission.clone(),
            Tally::new(None).open(address.to_owned()),
        )
    }
}
