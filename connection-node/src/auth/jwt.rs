//! JWTs: HS256 by a shared secret, and RS256 and ES256 by a key set. A token's header chooses only
//! between those, so a public key can never pass for the secret.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation, decode, decode_header};
use serde::Deserialize;
use trunkline_model::Scheme;
use trunkline_protocols::{Grant, TokenRefusal};

use super::jwks::KeySet;
use super::{AuthConfig, Endpoint};

pub(super) struct Jwt {
    secret: Option<DecodingKey>,
    keys: Option<KeySet>,
    config: AuthConfig,
}

#[derive(Deserialize)]
struct Claims {
    sub: String,
    exp: f64,
    iat: Option<f64>,
    #[serde(default)]
    mats_debug: u32,
}

impl Jwt {
    pub(super) fn new(config: AuthConfig, keys: Option<Endpoint>) -> Option<Self> {
        let secret = config
            .jwt_secret
            .as_ref()
            .and_then(|secret| DecodingKey::from_secret(secret.expose().as_bytes()).ok());
        (secret.is_some() || keys.is_some()).then(|| Self {
            secret,
            keys: keys.map(KeySet::new),
            config,
        })
    }

    pub(super) async fn check(&self, token: &str, realm: Scheme) -> Result<Grant, TokenRefusal> {
        let token = token.strip_prefix("Bearer ").unwrap_or(token);
        let header = decode_header(token).map_err(|_| TokenRefusal::Invalid)?;
        let keys = match (header.alg, &self.keys) {
            (Algorithm::HS256, _) => self.secret.iter().cloned().collect(),
            (Algorithm::RS256 | Algorithm::ES256, Some(keys)) => {
                keys.find(header.kid.as_deref()).await?
            }
            _ => Vec::new(),
        };
        let (validation, mut refusal) = (self.validation(header.alg, realm), TokenRefusal::Invalid);
        for key in &keys {
            match decode::<Claims>(token, key, &validation) {
                Ok(token) => return grant(token.claims),
                Err(error) if *error.kind() == ErrorKind::ExpiredSignature => {
                    refusal = TokenRefusal::Expired
                }
                Err(_) => {}
            }
        }
        Err(refusal)
    }

    /// Expiry is left to [`grant`], so that the leeway is only for a token that is not valid yet.
    fn validation(&self, algorithm: Algorithm, realm: Scheme) -> Validation {
        let audience = if realm == Scheme::Lime {
            &self.config.lime_audience
        } else {
            &self.config.mats_audience
        };
        let mut validation = Validation::new(algorithm);
        (
            validation.validate_exp,
            validation.validate_nbf,
            validation.validate_aud,
            validation.leeway,
        ) = (false, true, audience.is_some(), 5);
        if let Some(audience) = audience {
            validation.set_audience(&[audience]);
            validation.required_spec_claims.insert("aud".to_owned());
        }
        if let Some(issuer) = &self.config.issuer {
            validation.set_issuer(&[issuer]);
            validation.required_spec_claims.insert("iss".to_owned());
        }
        validation
    }
}

fn grant(claims: Claims) -> Result<Grant, TokenRefusal> {
    let good_for = time(claims.exp)
        .ok_or(TokenRefusal::Invalid)?
        .duration_since(SystemTime::now())
        .map_err(|_| TokenRefusal::Expired)?;
    Ok(Grant {
        user: claims.sub,
        issued_at: claims.iat.and_then(time),
        good_for,
        debug: claims.mats_debug,
    })
}

/// From seconds since 1970.
pub(super) fn time(seconds: f64) -> Option<SystemTime> {
    UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(seconds).ok()?)
}
