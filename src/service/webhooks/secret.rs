//! A webhook's key, and the symmetric signature of the Standard Webhooks specification.

use std::ops::RangeInclusive;

use base64::{Engine, engine::general_purpose::STANDARD};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use crate::support::error::{Error, Result};

const PREFIX: &str = "whsec_";
const KEY_BYTES: RangeInclusive<usize> = 24..=64;

/// It has no `Debug` and no `Display`, so that it cannot slip into a message.
pub(in crate::service) struct Secret(Hmac<Sha256>);

impl Secret {
    /// A new one, in the form that [`parse`](Self::parse) takes.
    pub fn generate() -> Result<String> {
        let mut key = [0; 32];
        getrandom::fill(&mut key)
            .map_err(|cause| Error::system(format_args!("cannot make a secret: {cause}")))?;
        Ok(format!("{PREFIX}{}", STANDARD.encode(key)))
    }

    pub fn parse(text: &str) -> Result<Self> {
        text.strip_prefix(PREFIX)
            .and_then(|encoded| STANDARD.decode(encoded).ok())
            .filter(|key| KEY_BYTES.contains(&key.len()))
            .and_then(|key| Hmac::new_from_slice(&key).ok())
            .map(Self)
            .ok_or_else(|| {
                Error::input("a webhook's secret is whsec_ and then 24 to 64 bytes in base64")
            })
    }

    /// The header `webhook-signature`.
    pub fn sign(&self, id: &str, timestamp: i64, body: &str) -> String {
        let mut mac = self.0.clone();
        mac.update(format!("{id}.{timestamp}.").as_bytes());
        mac.update(body.as_bytes());
        format!("v1,{}", STANDARD.encode(mac.finalize().into_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_signs_the_test_vector_of_the_standard_webhooks_libraries() {
        let secret = Secret::parse("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw").unwrap();
        let body = r#"{"test": 2432232314}"#;
        assert_eq!(
            secret.sign("msg_p5jXN8AQM9LWM0D4loKWxJek", 1_614_265_330, body),
            "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="
        );
    }
}
