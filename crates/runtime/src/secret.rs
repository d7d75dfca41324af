//! Values that must not be printed or compared carelessly.

use std::fmt;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

#[derive(Clone)]
pub struct Secret {
    text: Arc<str>,
    digest: [u8; 32],
}

impl Secret {
    pub fn new(text: &str) -> Self {
        Self { text: text.into(), digest: Sha256::digest(text).into() }
    }

    pub fn expose(&self) -> &str {
        &self.text
    }

    pub fn fits_header(&self) -> bool {
        self.text.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic())
    }

    /// Whether an `authorization` header is `Bearer <this secret>`. Digests are compared, so that
    /// not even the secret's length shows in the time taken.
    pub fn is_borne_by(&self, authorization: &[u8]) -> bool {
        let Some((scheme, token)) = authorization.split_at_checked(7) else { return false };
        scheme.eq_ignore_ascii_case(b"bearer ")
            && Sha256::digest(token.trim_ascii())[..].ct_eq(&self.digest).into()
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.digest.ct_eq(&other.digest).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_secret_as_a_bearer_token_passes() {
        let secret = Secret::new("sesame");
        assert!(secret.is_borne_by(b"Bearer sesame") && secret.is_borne_by(b"bearer sesame"));
        for wrong in ["", "sesame", "Bearer ", "Bearer sesam", "Bearer sesame2", "Digest sesame"] {
            assert!(!secret.is_borne_by(wrong.as_bytes()), "{wrong}");
        }
        assert!(!format!("{secret:?}").contains("sesame"));
    }
}
