//! DEVICECHANGE: telling each service that a device has a new id.
//!
//! A change outlives the connection that began it, so the store has the truth. It is recorded
//! there before it is spooled, or the service's verdict could arrive first and be overwritten.

use trunkline_model::{Address, Change, ChangeState, Content, ServiceName};
use uuid::Uuid;

use super::codec::Reply;
use crate::{Output, Post};

/// What a Channel session asks of the store, about its own device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Answered by [`Answer::Changes`].
    ListChanges,
    /// Records the change as pending. Answered by [`Answer::Begun`].
    BeginChange { service: ServiceName, old: Address },
    /// Answered by [`Answer::Forgotten`], whether or not it worked.
    ForgetChange(ServiceName),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// `None` if the store could not be read.
    Changes(Option<Vec<Change>>),
    Begun {
        service: ServiceName,
        old: Address,
        recorded: bool,
    },
    /// In place of [`Self::Begun`], if the old id has been revoked.
    Revoked(ServiceName),
    Forgotten,
}

/// The changes that one device has under way.
#[derive(Debug, Default)]
pub(super) struct Changes(Vec<Underway>);

#[derive(Debug)]
struct Underway {
    service: ServiceName,
    /// DEVICECHANGE frames whose ACK or NACK is still to be sent.
    unanswered: u32,
    /// Whether the service is known to have been told, so that a repeat's NACK ends nothing.
    acknowledged: bool,
}

type Outputs = Vec<Output<Request>>;

impl Changes {
    /// Whether messages to the service must wait.
    pub(super) fn blocks(&self, service: &ServiceName) -> bool {
        self.position(service).is_some()
    }

    pub(super) fn any(&self) -> bool {
        !self.0.is_empty()
    }

    pub(super) fn begin(&mut self, service: ServiceName, old: Address, out: &mut Outputs) {
        match self.position(&service) {
            Some(index) => self.0[index].unanswered += 1,
            None if self.0.len() >= MAX_UNDERWAY => {
                return out.push(Output::Frame(Reply::ChangeNack { service: &service }.into()));
            }
            None => self.0.push(Underway {
                service: service.clone(),
                unanswered: 1,
                acknowledged: false,
            }),
        }
        out.push(Output::Request(Request::BeginChange { service, old }));
    }

    pub(super) fn handle_begun(
        &mut self,
        service: ServiceName,
        old: Address,
        recorded: bool,
        out: &mut Outputs,
    ) {
        if recorded {
            let content = Content::DeviceChange { old };
            out.push(Output::Post(Post::new(service, content)));
        } else {
            self.handle_posted(service, false, out);
        }
    }

    pub(super) fn handle_posted(&mut self, service: ServiceName, spooled: bool, out: &mut Outputs) {
        let reply = if spooled {
            Reply::ChangeAck { service: &service }
        } else {
            Reply::ChangeNack { service: &service }
        };
        out.push(Output::Frame(reply.into()));
        self.answered(service, spooled, out);
    }

    pub(super) fn handle_revoked(&mut self, service: ServiceName, out: &mut Outputs) {
        out.push(Output::Frame(Reply::ChangeInvalid { service: &service }.into()));
        self.answered(service, false, out);
    }

    fn answered(&mut self, service: ServiceName, spooled: bool, out: &mut Outputs) {
        let Some(index) = self.position(&service) else { return };
        let change = &mut self.0[index];
        change.unanswered = change.unanswered.saturating_sub(1);
        change.acknowledged |= spooled;
        if change.unanswered > 0 {
            return;
        }
        if change.acknowledged {
            // A verdict that overtook the ACK was left in the store.
            out.push(Output::Request(Request::ListChanges));
        } else {
            self.0.swap_remove(index);
            out.push(Output::Request(Request::ForgetChange(service)));
        }
    }

    /// Takes in what the store holds, and tells the client of the services' verdicts.
    pub(super) fn handle_listed(&mut self, listed: Vec<Change>, id: Uuid, out: &mut Outputs) {
        self.0.retain(|change| change.unanswered > 0);
        for Change { service, state } in listed {
            if self.blocks(&service) {
                continue;
            }
            let reply = match state {
                ChangeState::Pending => {
                    self.0.push(Underway { service, unanswered: 0, acknowledged: true });
                    continue;
                }
                ChangeState::Accepted => Reply::DeviceChanged { service: &service, id },
                ChangeState::Refused => Reply::ChangeInvalid { service: &service },
            };
            out.push(Output::Frame(reply.into()));
            out.push(Output::Request(Request::ForgetChange(service)));
        }
    }

    fn position(&self, service: &ServiceName) -> Option<usize> {
        self.0.iter().position(|change| change.service == *service)
    }
}

const MAX_UNDERWAY: usize = 64;
