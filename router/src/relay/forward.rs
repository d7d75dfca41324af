//! Messages from one client to others.

use std::sync::Arc;
use std::time::Duration;

use prost::Message as _;
use trunkline_model::{Address, Fate, Message, Outcome, Scheme, Target};
use trunkline_proto::link::v1::{Forward, Told, down};
use trunkline_proto::v1::{self, Delivery};

use crate::Router;
use crate::cluster::Peer;
use crate::dispatch::{Action, Report, Tally, Terms};

impl Router {
    pub(super) fn forward(self: &Arc<Self>, peer: &Arc<Peer>, id: u64, forward: Forward) {
        let admission =
            self.admit(forward.encoded_len() + forward.targets.len() * BOOKKEEPING_BYTES);
        let is_admitted = admission.is_some() && self.config.role.is_inbound();
        let (tally, sender) =
            (Tally::new(admission), forward.client.parse::<Address>().ok().filter(|_| is_admitted));
        let message = Message {
            sender: sender.clone(),
            service: String::new(),
            ..forward.message.unwrap_or_default().into()
        };

        let mut allowed = Vec::new();
        for text in forward.targets {
            let reachable = sender
                .as_ref()
                .zip(text.parse().ok())
                .map(|(sender, target)| self.reachable(sender, target, &message.kind));
            match reachable {
                Some(reachable) if !reachable.is_empty() => {
                    allowed.extend(reachable.into_iter().map(|target| (Ok(target), text.clone())))
                }
                Some(_) => tally
                    .open(text)
                    .report(Report::of_target(Fate::rejected("not authorized by any rule"))),
                None => tally
                    .open(text)
                    .report(Report::of_target(Fate::unavailable("the relay cannot take it now"))),
            }
        }
        let ttl = (forward.ttl_millis > 0).then(|| {
            Duration::from_millis(forward.ttl_millis).min(self.config.limits.get().mailbox_time)
        });
        self.dispatch_parsed(
            Action::Deliver(message),
            Terms { ttl, only_if_absent: true, selective: forward.selective, ..Terms::default() },
            allowed,
            &tally,
        );

        let peer = peer.clone();
        self.tasks.spawn(async move {
            tally.settled().await;
            let mut failures = Vec::new();
            let has_gone =
                |report: &Report| matches!(report.fate.outcome, Outcome::Sent | Outcome::Stored);
            for slot in tally.take() {
                // An identity has a message if any of its connections has.
                if forward.selective && slot.reports.iter().any(has_gone) {
                    continue;
                }
                for Report { fate, count, .. } in
                    slot.reports.into_iter().filter(|report| !has_gone(report))
                {
                    let (outcome, reason) = (v1::Outcome::number(fate.outcome), fate.reason.into());
                    failures.push(Delivery {
                        address: slot.target.clone(),
                        outcome,
                        reason,
                        count,
                    });
                }
            }
            peer.notify(down::Kind::Told(Told { id, failures, ..Told::default() }));
        });
    }

    /// As much of a target as the rules let the sender reach. LIME clients need none for each other.
    fn reachable(&self, sender: &Address, target: Target, kind: &str) -> Vec<Target> {
        let rules = self.config.rules.get();
        let mut scopes = rules.iter().filter_map(|rule| rule.clients_for(sender, Some(kind)));
        match &target {
            Target::Client(address)
                if [sender, address].map(Address::scheme) == [Scheme::Lime; 2] =>
            {
                vec![target]
            }
            Target::Client(address) if scopes.any(|scope| scope.matches(address)) => vec![target],
            Target::Wildcard(pattern) => scopes
                .filter_map(|scope| pattern.intersection(scope))
                .map(Target::Wildcard)
                .collect(),
            Target::Client(_) | Target::Topic(_) => Vec::new(),
        }
    }
}

const BOOKKEEPING_BYTES: usize = 256;
