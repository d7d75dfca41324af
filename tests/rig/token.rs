//! JWTs, as a backend would issue them.

use std::time::{SystemTime, UNIX_EPOCH};

use jsonwebtoken::{EncodingKey, Header, encode};
use serde_json::{Value, json};

pub const JWT_SECRET: &str = "test-jwt-secret-of-thirty-two-bytes";

pub fn now_seconds() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64()
}

pub fn jwt(claims: &Value) -> String {
    encode(&Header::default(), claims, &EncodingKey::from_secret(JWT_SECRET.as_bytes()).unwrap())
        .unwrap()
}

/// Good for an hour.
pub fn token(user: &str) -> String {
    jwt(&json!({ "sub": user, "iat": now_seconds(), "exp": now_seconds() as u64 + 3600 }))
}
