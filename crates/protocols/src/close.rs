//! Why the server ends a connection.

use std::borrow::Cow;

/// The end of a connection, as the client is told of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Close {
    pub cause: CloseCause,
    pub reason: Cow<'static, str>,
}

impl Close {
    pub fn new(cause: CloseCause, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { cause, reason: reason.into() }
    }

    /// As much of the reason as a WebSocket close frame can carry.
    pub fn short_reason(&self) -> &str {
        let fits = (0..=self.reason.len().min(123)).rfind(|&end| self.reason.is_char_boundary(end));
        &self.reason[..fits.unwrap_or(0)]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CloseCause {
    /// The client asked to end its session.
    Finished,
    /// The session that it wants to resume is gone.
    SessionLost,
    /// The client broke the WebSocket protocol itself.
    WebSocketViolation,
    InvalidText,
    TooLarge,
    Malformed,
    /// A well-formed frame that the session's state has no place for.
    Unexpected,
    UnsupportedVersion,
    TooManyAttempts,
    NoCertificate,
    /// The client may not have the address that it asked for.
    LoginRefused,
    CertificateRevoked,
    LoginTimeout,
    Silent,
    /// The client has stopped reading.
    Stalled,
    /// A newer connection has taken the address.
    Superseded,
    /// A backend asked for it.
    Disconnected,
    Redirected,
    /// The node is shutting down.
    Restarting,
    /// The node cannot serve the client now; another may.
    TryElsewhere,
}

impl CloseCause {
    pub const ALL: [Self; 20] = [
        Self::Finished,
        Self::SessionLost,
        Self::NoCertificate,
        Self::LoginRefused,
        Self::CertificateRevoked,
        Self::WebSocketViolation,
        Self::InvalidText,
        Self::TooLarge,
        Self::Malformed,
        Self::Unexpected,
        Self::UnsupportedVersion,
        Self::TooManyAttempts,
        Self::LoginTimeout,
        Self::Silent,
        Self::Stalled,
        Self::Superseded,
        Self::Disconnected,
        Self::Redirected,
        Self::Restarting,
        Self::TryElsewhere,
    ];

    /// The WebSocket close code: a registered one where one fits, then 40xx for a fault in the
    /// client, 41xx where it should come back, and 42xx where it should not do so unasked.
    pub fn code(self) -> u16 {
        self.describe().0
    }

    /// A name for logs and metrics.
    pub fn name(self) -> &'static str {
        self.describe().1
    }

    fn describe(self) -> (u16, &'static str) {
        match self {
            Self::Finished => (1000, "finished"),
            Self::WebSocketViolation => (1002, "websocket_violation"),
            Self::InvalidText => (1007, "invalid_text"),
            Self::TooLarge => (1009, "too_large"),
            Self::Restarting => (1012, "restarting"),
            Self::TryElsewhere => (1013, "try_elsewhere"),
            Self::Malformed => (4000, "malformed"),
            Self::Unexpected => (4001, "unexpected"),
            Self::UnsupportedVersion => (4002, "unsupported_version"),
            Self::TooManyAttempts => (4003, "too_many_attempts"),
            Self::NoCertificate => (4004, "no_certificate"),
            Self::LoginRefused => (4005, "login_refused"),
            Self::SessionLost => (4006, "session_lost"),
            Self::LoginTimeout => (4100, "login_timeout"),
            Self::Silent => (4101, "silent"),
            Self::Stalled => (4102, "stalled"),
            Self::Redirected => (4103, "redirected"),
            Self::Superseded => (4200, "superseded"),
            Self::Disconnected => (4201, "disconnected"),
            Self::CertificateRevoked => (4202, "certificate_revoked"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_reason_is_cut_between_characters() {
        let close = Close::new(CloseCause::Disconnected, "é".repeat(100));
        assert_eq!(close.short_reason(), "é".repeat(61));
    }
}
