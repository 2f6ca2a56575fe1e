//! What the command line's requests and the service's webhooks have in common.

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
