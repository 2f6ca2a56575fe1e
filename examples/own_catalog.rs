//! A catalog of one's own, for a program that counts people in queues.
//!
//! ```sh
//! cargo run --example own_catalog                   # tries a patch, with no Kafka
//! cargo run --example own_catalog -- export > catalog.json
//! cargo run -- keys --catalog catalog.json
//! ```

use mdx_config::{
    AppConfig, AppKey, Catalog, ConfigApplier, Key, Patch, Rule, SensorKey, declare_keys,
};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Channel {
    Log,
    Pager,
}

#[derive(Debug, PartialEq, serde::Deserialize, schemars::JsonSchema, validator::Validate)]
struct OpeningHours {
    #[validate(range(max = 23))]
    from: u8,
    #[validate(range(min = 1, max = 24))]
    until: u8,
}

fn colour(text: &str) -> Result<u32, String> {
    let digits = text
        .strip_prefix('#')
        .filter(|digits| digits.len() == 6 && digits.bytes().all(|b| b.is_ascii_hexdigit()));
    digits
        .and_then(|digits| u32::from_str_radix(digits, 16).ok())
        .ok_or("must be a colour such as #ff8800".into())
}

declare_keys! {
    fn queue_keys {
        /// People in a queue before it counts as long.
        LONG_QUEUE: SensorKey<u32> = Key::new("longQueue", Rule::int(1..=500)).default("8");
        /// When the till is staffed.
        HOURS: SensorKey<OpeningHours> =
            Key::new("hours", Rule::object()).default(r#"{"from":8,"until":20}"#);
        /// Where alerts go.
        CHANNEL: AppKey<Channel> =
            Key::new("channel", Rule::choice([("log", Channel::Log), ("pager", Channel::Pager)]))
                .default("log");
        /// The colour of a long queue in the overlay.
        COLOUR: AppKey<u32> =
            Key::new("colour", Rule::custom("#rrggbb", colour)).default("#ff0000");
        /// The detector to load.
        MODEL: AppKey<String> = Key::new("model", Rule::text()).default("small").restart_only();
    }
}

fn main() -> Result<(), mdx_config::Error> {
    // `Catalog::behavior_analytics().with(..)` would add these keys to the built-in ones instead.
    let catalog = Catalog::empty().with(queue_keys())?;
    if std::env::args().nth(1).as_deref() == Some("export") {
        println!("{}", catalog.to_json());
        return Ok(());
    }

    let config = AppConfig::new(catalog);
    let patch = Patch::new()
        .set(&CHANNEL, "pager")
        .set(&COLOUR, "orange")
        .set(&MODEL, "large")
        .set_sensor("till-2", &LONG_QUEUE, 12)
        .set_sensor("till-2", &HOURS, r#"{"from": 6, "until": 22}"#);
    let verdict = ConfigApplier::new(&config).apply(&patch);
    println!("{}", verdict.outcome());
    for rejection in verdict.rejections() {
        println!("  {rejection}");
    }

    let now = config.snapshot();
    println!(
        "{:?}, #{:06x}, model {}",
        now.get(&CHANNEL),
        now.get(&COLOUR),
        now.get(&MODEL)
    );
    for till in ["till-1", "till-2"] {
        let (long, hours) = (
            now.sensor(till).get(&LONG_QUEUE),
            now.sensor(till).get(&HOURS),
        );
        println!(
            "{till}: long from {long} people, open {} to {}",
            hours.from, hours.until
        );
    }
    Ok(())
}
