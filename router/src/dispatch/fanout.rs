//! Wildcards. They cross each link once, and the node expands them.

use std::sync::Arc;
use std::time::Instant;

use trunkline_model::{Fate, Pattern, Target};
use trunkline_proto::link::v1::{Count, Fanout};

use super::Mission;
use super::tally::{Report, Ticket};
use crate::Router;
use crate::cluster::Errand;

/// One node's share of a send's wildcards.
pub(crate) struct FanoutJob {
    mission: Arc<Mission>,
    /// The request, less its action.
    scope: Arc<Fanout>,
    /// One for each pattern.
    tickets: Vec<Ticket>,
}

impl Router {
    pub(super) fn fan_out(&self, mission: &Arc<Mission>, wildcards: Vec<(Pattern, Ticket)>) {
        let except = mission
            .named
            .iter()
            .filter(|target| matches!(target, Target::Client(_)))
            .map(Target::to_string)
            .collect();
        let patterns = wildcards.iter().map(|(pattern, _)| pattern.to_string()).collect();
        let scope = Arc::new(Fanout { patterns, except, action: None });

        let now = Instant::now();
        let (peers, knows_all_nodes) = {
            let roster = self.roster.read();
            (roster.peers(), roster.epoch().is_some() && roster.may_lack_nodes_until(now).is_none())
        };
        for peer in peers {
            let tickets = wildcards.iter().map(|(_, ticket)| ticket.split()).collect();
            peer.submit(
                Errand::Fanout(FanoutJob {
                    mission: mission.clone(),
                    scope: scope.clone(),
                    tickets,
                }),
                now,
            );
        }
        for (_, ticket) in wildcards {
            if knows_all_nodes { ticket.close() } else { ticket.close_in_doubt() }
        }
    }
}

impl FanoutJob {
    pub(crate) fn weight(&self) -> usize {
        self.mission.weight() + prost::Message::encoded_len(&*self.scope)
    }

    pub(crate) fn encode(&self) -> Fanout {
        Fanout { action: Some(self.mission.encode()), ..Fanout::clone(&self.scope) }
    }

    /// The node lists its counts in the order of the patterns.
    pub(crate) fn report(self, counts: Vec<Count>) {
        let mut counts = counts.into_iter().peekable();
        for (index, ticket) in (0..).zip(self.tickets) {
            let own = std::iter::from_fn(|| counts.next_if(|count| count.pattern == index));
            ticket.report_all(own.map(|count| Report {
                connection: None,
                count: count.count,
                fate: count.outcome().because(count.reason),
            }));
        }
    }

    /// Only the node knew how many connections this was, so the count is zero.
    pub(crate) fn fail(self, fate: &Fate) {
        for ticket in self.tickets {
            ticket.report(Report { connection: None, fate: fate.clone(), count: 0 });
        }
    }
}
