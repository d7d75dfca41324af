//! Where an associated client's messages go, and what it is told of them.

use std::collections::HashSet;
use std::time::Instant;

use trunkline_model::{Address, Content, Fate, Message, Outcome, ServiceName, Target};

use super::{CthunSession, Request};
use crate::cthun::broker::Query;
use crate::cthun::packet::{Packet, Subject};
use crate::cthun::translate::{Failure, to_message};
use crate::cthun::uri::{Destination, Uri};
use crate::cthun::{Dialect, kind};
use crate::{Forward, Forwarded, Output, Outputs, Post};

pub(super) enum Asked {
    Inventory(Subject),
    /// The message is held back until its report has gone, so that no reply can overtake that.
    Report {
        subject: Subject,
        services: Vec<ServiceName>,
        held: Outputs<CthunSession>,
    },
}

impl CthunSession {
    pub(super) fn ask_inventory(
        &mut self,
        packet: &Packet<'_>,
        out: &mut Outputs<Self>,
    ) -> Result<(), String> {
        let query = Query::read(packet.data).map_err(|cause| {
            format!("Could not decode the query: {}", &cause[..cause.floor_char_boundary(512)])
        })?;
        let request = Request { patterns: query.patterns(), ..Request::default() };
        self.check_count(request.patterns.len())?;
        match query.subscribe {
            Some(_) if self.dialect != Dialect::Pcp2 => {
                return Err("only PCP 2 has `subscribe`".to_owned());
            }
            Some(true) => out.push(Output::Follow(request)),
            Some(false) => out.extend([Output::Unfollow, Output::Request(request)]),
            None => out.push(Output::Request(request)),
        }
        self.asked = Some(Asked::Inventory(packet.subject()).into());
        Ok(())
    }

    pub(super) fn route(
        &mut self,
        packet: &Packet<'_>,
        now: Instant,
        out: &mut Outputs<Self>,
    ) -> Result<(), String> {
        self.check_count(packet.targets.len())?;
        let (mut services, mut clients) = (Vec::new(), Vec::new());
        for target in &packet.targets {
            match target.destination().map_err(|error| format!("Bad target: {error}"))? {
                // The broker has nothing to say to a type that it does not know.
                Destination::Broker => {}
                Destination::Service(service) if services.contains(&service) => {}
                Destination::Service(_) if services.len() == MAX_SERVICES => {
                    return Err(format!("A message may go to {MAX_SERVICES} services at most"));
                }
                Destination::Service(service) => services.push(service),
                Destination::Clients(Target::Wildcard(_)) if self.dialect == Dialect::Pcp2 => {
                    return Err("Multiple recipients are not supported in PCP 2".to_owned());
                }
                Destination::Clients(target) => clients.push(target),
            }
        }
        let mut seen = HashSet::new();
        clients.retain(|target| seen.insert(target.clone()));
        let message = to_message(packet, &self.config)?;
        let report = packet.wants_report.then(|| report_request(&clients, &packet.kind));

        let mut sends: Vec<_> = services
            .iter()
            .map(|service| self.reply_or_post(service, message.clone(), now))
            .collect();
        if !clients.is_empty() {
            let ttl = packet
                .expires
                .and_then(|expires| expires.duration_since((self.config.wall_clock)()).ok());
            sends.push(Output::Forward(Forward {
                targets: clients,
                message,
                ttl,
                selective: false,
            }));
        }
        match report {
            Some(request) => {
                self.asked =
                    Some(Asked::Report { subject: packet.subject(), services, held: sends }.into());
                out.push(Output::Request(request));
            }
            None => out.append(&mut sends),
        }
        Ok(())
    }

    pub(super) fn finish_asking(
        &mut self,
        result: Result<Vec<Address>, String>,
        out: &mut Outputs<Self>,
    ) {
        let Some(asked) = self.asked.take() else { return };
        match (*asked, result) {
            (Asked::Inventory(subject), Ok(clients)) => {
                out.push(Output::Frame(self.broker().inventory_response(&subject, &clients)))
            }
            (Asked::Inventory(subject), Err(reason)) => {
                self.complain(&subject, &format!("No inventory now: {reason}"), out)
            }
            (Asked::Report { subject, services, mut held }, result) => {
                match result {
                    Ok(clients) => {
                        let targets = clients
                            .iter()
                            .map(Uri::of)
                            .chain(services.iter().map(|service| Uri::service(service.as_str())));
                        out.push(Output::Frame(
                            self.broker().destination_report(&subject.id, targets),
                        ));
                    }
                    Err(reason) => self.complain(
                        &subject,
                        &format!("Sending without a destination report: {reason}"),
                        out,
                    ),
                }
                out.append(&mut held);
            }
        }
    }

    pub(super) fn send_without_report(&mut self, out: &mut Outputs<Self>) {
        if let Some(Asked::Report { held, .. }) = self.asked.take().map(|asked| *asked) {
            out.extend(held);
        }
    }

    pub(super) fn report_failures(
        &self,
        Forwarded { id, kind, mut failures }: Forwarded,
        out: &mut Outputs<Self>,
    ) {
        let subject = Subject { id, kind };
        failures.retain(|failure| {
            !matches!(failure, (Target::Wildcard(_), Fate { outcome: Outcome::Offline, .. }))
        });
        let others = failures.len().saturating_sub(MAX_ERRORS);
        for (target, fate) in failures.into_iter().take(MAX_ERRORS) {
            let description = match (&target, fate.outcome) {
                (_, Outcome::Offline) if self.dialect == Dialect::Pcp2 => {
                    "Not connected.".to_owned()
                }
                // It would be in the mailbox, had it not expired already.
                (_, Outcome::Offline) => {
                    out.push(Output::Frame(self.broker().ttl_expired(&subject.id)));
                    continue;
                }
                (_, Outcome::Unknown) => {
                    format!("Message may not have been delivered to {target}: {}", fate.reason)
                }
                _ => format!("Message not delivered to {target}: {}", fate.reason),
            };
            self.complain(&subject, &description, out);
        }
        if others > 0 {
            self.complain(
                &subject,
                &format!("Message not delivered to {others} more targets"),
                out,
            );
        }
    }

    fn reply_or_post(
        &mut self,
        service: &ServiceName,
        mut message: Message,
        now: Instant,
    ) -> Output<Request> {
        let Some(call) = self.calls.take_answered(service, &message, now) else {
            message.service = service.to_string();
            return Output::Post(Post::new(service.clone(), Content::Message(message)));
        };
        if message.kind == kind::RPC_ERROR {
            message.error = Failure::read(&message.body)
                .map_or_else(|| "error".to_owned(), |failure| failure.description);
        }
        Output::Reply { call, reply: message }
    }

    fn check_count(&self, count: usize) -> Result<(), String> {
        let limit = self.config.limits.get().targets_per_send;
        if count > limit {
            Err(format!("There are more URIs than max-targets ({limit})"))
        } else {
            Ok(())
        }
    }
}

fn report_request(targets: &[Target], kind: &str) -> Request {
    let mut request = Request { kind: Some(kind.to_owned()), ..Request::default() };
    for target in targets {
        match target {
            Target::Client(address) => request.named.push(address.clone()),
            Target::Wildcard(pattern) => request.patterns.push(pattern.clone()),
            Target::Topic(_) => {}
        }
    }
    request
}

/// Each gets a copy of the data.
const MAX_SERVICES: usize = 16;
/// So that one frame cannot call forth megabytes of answers.
const MAX_ERRORS: usize = 16;
