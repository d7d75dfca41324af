//! Tying a connection to a URI that its certificate allows.

use trunkline_model::{Abilities, Format};

use super::{CthunSession, Peer, Phase};
use crate::cthun::broker::Broker;
use crate::cthun::packet::{Packet, Subject};
use crate::cthun::uri::Uri;
use crate::cthun::{Dialect, kind};
use crate::{Close, CloseCause, Login, LoginRefusal, Output, Outputs};

impl CthunSession {
    /// A PCP 2 session begins with its socket.
    pub(super) fn greet(&mut self, out: &mut Outputs<Self>) {
        let Phase::Unassociated(peer) = &self.phase else { return };
        let Some((name, _)) = &peer.certificate else {
            return out.push(Output::Close(Close::new(
                CloseCause::NoCertificate,
                "a client certificate with a common name is required",
            )));
        };
        if self.dialect == Dialect::Pcp2 {
            let uri = Uri::new(name, peer.kind.as_deref().unwrap_or("agent"));
            match login(peer, &uri, self.dialect) {
                Ok(login) => self.log_in(login, uri, None, out),
                Err(reason) => self.refuse(&uri, None, reason, out),
            }
        }
    }

    /// Until then, any other message is dropped.
    pub(super) fn associate(&mut self, packet: &Packet<'_>, out: &mut Outputs<Self>) {
        let (Phase::Unassociated(peer), Some(sender)) = (&self.phase, &packet.sender) else {
            return;
        };
        if packet.kind != kind::ASSOCIATE_REQUEST || !packet.is_for_broker() {
            return;
        }
        self.dialect = if sender.is_early { Dialect::Cthun } else { Dialect::Pcp1 };
        if peer.certificate.as_ref().is_none_or(|(name, _)| *name != sender.name) {
            return self.refuse_impostor(packet, out);
        }
        match login(peer, sender, self.dialect) {
            Ok(login) => self.log_in(login, sender.clone(), Some(packet.id.clone()), out),
            Err(reason) => self.refuse(sender, Some(&packet.id), reason, out),
        }
    }

    pub(super) fn associate_again(
        &self,
        packet: &Packet<'_>,
        is_own: bool,
        out: &mut Outputs<Self>,
    ) {
        if is_own {
            out.push(Output::Frame(self.broker().associate_response(&packet.id, None)));
        } else {
            self.refuse_impostor(packet, out);
        }
    }

    pub(super) fn finish_association(
        &mut self,
        result: Result<(), LoginRefusal>,
        out: &mut Outputs<Self>,
    ) {
        let Phase::LoggingIn(uri, request) = &self.phase else { return };
        let passing_fault = match result {
            Ok(()) => {
                out.extend(
                    request
                        .as_ref()
                        .map(|id| Output::Frame(self.broker().associate_response(id, None))),
                );
                self.phase = Phase::Open(uri.clone());
                return;
            }
            Err(LoginRefusal::Revoked) => {
                return self.refuse(
                    uri,
                    request.as_deref(),
                    LoginRefusal::Revoked.reason().to_owned(),
                    out,
                );
            }
            Err(refusal) => refusal.reason(),
        };
        if let Some(id) = request {
            self.complain(
                &Subject { id: id.clone(), kind: kind::ASSOCIATE_REQUEST.to_owned() },
                passing_fault,
                out,
            );
        }
        out.push(Output::Close(Close::new(CloseCause::TryElsewhere, passing_fault)));
    }

    fn log_in(&mut self, login: Login, uri: Uri, request: Option<String>, out: &mut Outputs<Self>) {
        self.phase = Phase::LoggingIn(uri, request);
        out.push(Output::Login(login));
    }

    /// Cthun's draft calls for an error message, and leaves the socket open.
    fn refuse_impostor(&self, packet: &Packet<'_>, out: &mut Outputs<Self>) {
        let (Some(sender), reason) =
            (&packet.sender, "the sender does not match the certificate or the session")
        else {
            return;
        };
        if self.dialect == Dialect::Cthun {
            out.push(Output::Frame(
                Broker { client: Some(sender), ..self.broker() }.error(&packet.subject(), reason),
            ));
        } else {
            self.refuse(sender, Some(&packet.id), reason.to_owned(), out);
        }
    }

    fn refuse(&self, uri: &Uri, request: Option<&str>, reason: String, out: &mut Outputs<Self>) {
        let broker = Broker { client: Some(uri), ..self.broker() };
        out.extend(request.map(|id| Output::Frame(broker.associate_response(id, Some(&reason)))));
        out.push(Output::Close(Close::new(CloseCause::LoginRefused, reason)));
    }
}

fn login(peer: &Peer, uri: &Uri, dialect: Dialect) -> Result<Login, String> {
    if peer.kind.as_ref().is_some_and(|kind| *kind != uri.kind) {
        return Err("the sender's type is not the one in the path".to_owned());
    }
    let abilities = Abilities {
        takes_calls: true,
        acknowledges: false,
        format: if dialect == Dialect::Pcp2 { Format::Json } else { Format::Opaque },
        largest_body: peer.is_cpp.then_some(CPP_BODY_BYTES),
    };
    let issued_at = peer.certificate.as_ref().map(|(_, issued_at)| *issued_at);
    Ok(Login { issued_at, ..Login::new(uri.claim()?, abilities) })
}

/// Leaves room for the largest envelope and debug chunks, however they are escaped.
const CPP_BODY_BYTES: u32 = 32_000_000 - 512 * 1024;
