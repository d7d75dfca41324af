//! Wildcards and topics. They cross each link once, and the node expands them.

use std::sync::Arc;
use std::time::Instant;

use trunkline_model::{Fate, Outcome, Pattern, Position, Target, TopicName};
use trunkline_proto::link::v1::{Count, Fanout, Publication, request};

use super::tally::{Report, Ticket};
use super::{Mission, fate_of};
use crate::Router;
use crate::cluster::Errand;

/// One node's share of a send's wildcards, or of one topic.
pub(crate) struct FanoutJob {
    pub(crate) mission: Arc<Mission>,
    scope: Arc<Scope>,
    /// One for each pattern, with the number of its connections whose confirmation is to come.
    tickets: Vec<(Ticket, u32)>,
}

enum Scope {
    Wildcards { patterns: Vec<String>, except: Vec<String> },
    Topic { name: TopicName, position: Position, previous: Position },
}

impl Router {
    pub(super) fn fan_out(&self, mission: &Arc<Mission>, wildcards: Vec<(Pattern, Ticket)>) {
        let except = mission
            .named
            .iter()
            .filter(|target| matches!(target, Target::Client(_)))
            .map(Target::to_string)
            .collect();
        let (patterns, tickets) =
            wildcards.into_iter().map(|(pattern, ticket)| (pattern.to_string(), ticket)).unzip();
        self.send_to_all_nodes(mission, Scope::Wildcards { patterns, except }, tickets);
    }

    /// The history comes first, because it gives the message its place in the topic's order.
    pub(super) async fn publish(&self, mission: &Arc<Mission>, name: TopicName, ticket: Ticket) {
        let (Some(message), Some(_)) = (mission.message(), self.roster.read().epoch()) else {
            return ticket.report(Report {
                connection: None,
                fate: Fate::unavailable("the store cannot be reached"),
                count: 0,
            });
        };
        match self.store.publish(&name, message, &self.config.limits.get()).await {
            Ok((position, previous)) => self.send_to_all_nodes(
                mission,
                Scope::Topic { name, position, previous },
                vec![ticket],
            ),
            Err(error) => {
                ticket.report(Report { connection: None, fate: fate_of(&error), count: 0 })
            }
        }
    }

    fn send_to_all_nodes(&self, mission: &Arc<Mission>, scope: Scope, tickets: Vec<Ticket>) {
        let (scope, now) = (Arc::new(scope), Instant::now());
        let (peers, knows_all_nodes) = {
            let roster = self.roster.read();
            (roster.peers(), roster.epoch().is_some() && roster.may_lack_nodes_until(now).is_none())
        };
        for peer in peers {
            let tickets = tickets.iter().map(|ticket| (ticket.split(), 0)).collect();
            peer.submit(
                Errand::Fanout(FanoutJob {
                    mission: mission.clone(),
                    scope: scope.clone(),
                    tickets,
                }),
                now,
            );
        }
        for ticket in tickets {
            // A topic's message is in its history by now, so it cannot be called unsent.
            if knows_all_nodes || matches!(*scope, Scope::Topic { .. }) {
                ticket.close()
            } else {
                ticket.close_in_doubt()
            }
        }
    }
}

impl FanoutJob {
    pub(crate) fn weight(&self) -> usize {
        self.mission.weight()
            + match &*self.scope {
                Scope::Wildcards { patterns, except } => {
                    patterns.iter().chain(except).map(String::len).sum()
                }
                Scope::Topic { name, .. } => name.as_str().len(),
            }
    }

    pub(crate) fn encode(&self, now: Instant) -> request::Kind {
        match &*self.scope {
            Scope::Wildcards { patterns, except } => request::Kind::Fanout(Fanout {
                patterns: patterns.clone(),
                except: except.clone(),
                action: Some(self.mission.encode(now)),
            }),
            Scope::Topic { name, position, previous } => request::Kind::Publication(Publication {
                topic: name.as_str().to_owned(),
                position: position.0,
                previous: previous.0,
                message: self.mission.message().cloned().map(Into::into),
            }),
        }
    }

    /// Takes in the node's answer. Returns whether confirmations are to come.
    pub(crate) fn handle_counts(&mut self, counts: Vec<Count>) -> bool {
        for count in counts {
            let Some((ticket, unconfirmed)) = self.tickets.get_mut(count.pattern as usize) else {
                continue;
            };
            match count.outcome().because(count.reason) {
                fate if fate.outcome == Outcome::Sent && self.mission.terms.confirm => {
                    *unconfirmed += count.count
                }
                fate => {
                    ticket.split().report(Report { connection: None, fate, count: count.count })
                }
            }
        }
        self.close_if_done()
    }

    /// Takes in one connection's followup. Returns whether more are to come.
    pub(crate) fn follow_up(&mut self, pattern: u32, fate: Fate) -> bool {
        if let Some((ticket, unconfirmed @ 1..)) = self.tickets.get_mut(pattern as usize) {
            *unconfirmed -= 1;
            ticket.split().report(Report::of_target(fate));
        }
        self.close_if_done()
    }

    /// If the node has not answered, only it knew how many connections this was, and the count is zero.
    pub(crate) fn fail(self, fate: &Fate) {
        let fate = match *self.scope {
            // The node may yet fetch it from the history.
            Scope::Topic { .. } => &Fate::unknown(fate.reason.clone()),
            Scope::Wildcards { .. } => fate,
        };
        let has_answered = self.tickets.iter().any(|&(_, unconfirmed)| unconfirmed > 0);
        for (ticket, count) in self.tickets {
            if has_answered && count == 0 {
                ticket.close()
            } else {
                ticket.report(Report { connection: None, fate: fate.clone(), count })
            }
        }
    }

    fn close_if_done(&mut self) -> bool {
        let is_waiting = self.tickets.iter().any(|&(_, unconfirmed)| unconfirmed > 0);
        if !is_waiting {
            self.tickets.drain(..).for_each(|(ticket, _)| ticket.close());
        }
        is_waiting
    }
}
