//! What the command line's requests, the service's webhooks and its guards have in common.

use std::time::Duration;

use ureq::{Agent, config::ConfigBuilder, typestate::AgentScope};

/// A request goes to the URL that it names, and to no proxy or other URL. Any status is an answer.
pub(crate) fn agent_settings() -> ConfigBuilder<AgentScope> {
    let settings = Agent::config_builder()
        .http_status_as_error(false)
        .max_redirects(0)
        .proxy(None);
    #[cfg(feature = "tls")]
    let settings = {
        use ureq::tls::{RootCerts, TlsConfig, TlsProvider};
        settings.tls_config(
            TlsConfig::builder()
                .provider(TlsProvider::NativeTls)
                .root_certs(RootCerts::PlatformVerifier)
                .build(),
        )
    };
    settings
}

/// Some of ureq's own messages have the URL in them. `peer` is what to call the other side.
pub(super) fn describe_failure(error: &ureq::Error, peer: &str, timeout: Duration) -> String {
    match error {
        ureq::Error::Timeout(_) => format!("{peer} has not answered in {} s", timeout.as_secs()),
        ureq::Error::HostNotFound => "the host name is not known".into(),
        ureq::Error::Io(cause) => format!("the connection has failed: {cause}"),
        ureq::Error::ConnectionFailed => "the connection has failed".into(),
        #[cfg(feature = "tls")]
        ureq::Error::NativeTls(cause) => format!("TLS has failed: {cause}"),
        ureq::Error::Http(_) | ureq::Error::BadUri(_) => "the URL cannot be sent as it is".into(),
        ureq::Error::BodyExceedsLimit(bytes) => format!("the answer has over {bytes} bytes"),
        _ => "the answer is not HTTP that can be read".into(),
    }
}
