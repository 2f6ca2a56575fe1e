//! Keys: their declaration, and the typed handles that read them.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Mutex, OnceLock},
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Catalog, Parsed, Value,
    rule::{Form, Parser, Rule},
};
use crate::support::{
    limits,
    sync::lock,
    text::{one_line, quote},
};

/// Declares keys as statics, and a function that lists them for
/// [`Catalog::with`](crate::Catalog::with).
///
/// The doc comment is the key's description. The allowlist, the value rule, the default, the typed
/// read and every listing follow from this one declaration.
///
/// ```
/// use mdx_config::{AppConfig, AppKey, Catalog, Key, Rule, SensorKey, declare_keys};
///
/// declare_keys! {
///     /// The keys of the queue counter.
///     pub fn queue_keys {
///         /// People in a queue before it counts as long.
///         LONG_QUEUE: SensorKey<u32> = Key::new("longQueue", Rule::int(1..=500)).default("8");
///         /// Where alerts go.
///         CHANNEL: AppKey<String> = Key::new("channel", Rule::one_of(["log", "pager"])).default("log");
///         /// The detector to load.
///         MODEL: AppKey<String> = Key::new("model", Rule::text()).default("small").restart_only();
///     }
/// }
///
/// let config = AppConfig::new(Catalog::behavior_analytics().with(queue_keys())?);
/// assert_eq!(*config.snapshot().sensor("till-2").get(&LONG_QUEUE), 8);
/// # Ok::<(), mdx_config::Error>(())
/// ```
#[macro_export]
macro_rules! declare_keys {
    ($(#[$meta:meta])* $visibility:vis fn $list:ident {
        $($(#[doc = $doc:literal])* $name:ident: $handle:ty = $key:expr;)*
    }) => {
        $(
            $(#[doc = $doc])*
            $visibility static $name: $handle = <$handle>::new(concat!($($doc),*), || $key);
        )*

        $(#[$meta])*
        $visibility fn $list() -> ::std::vec::Vec<$crate::KeyInfo> {
            ::std::vec![$($name.info().clone()),*]
        }
    };
}

/// Where a key lives.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    /// In the `app` section: one value for the whole application.
    App,
    /// In the `sensors` section: one value for each sensor.
    Sensor,
}

impl Scope {
    pub(crate) fn of<T>(sensor: Option<T>) -> Self {
        if sensor.is_some() {
            Self::Sensor
        } else {
            Self::App
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(if *self == Self::App { "app" } else { "sensor" })
    }
}

/// The right-hand side of a declaration in [`declare_keys!`].
#[derive(Debug)]
pub struct Key<T> {
    name: String,
    rule: Rule<T>,
    default: Option<String>,
    dynamic: bool,
}

impl<T: PartialEq + Send + Sync + 'static> Key<T> {
    /// A key that updates may change. It needs a [`default`](Self::default) unless its rule is
    /// [`optional`](Rule::optional).
    pub fn new(name: impl Into<String>, rule: Rule<T>) -> Self {
        Self {
            name: name.into(),
            rule,
            default: None,
            dynamic: true,
        }
    }

    /// The value when nothing sets the key, written as in an update.
    #[must_use]
    pub fn default(self, text: impl Into<String>) -> Self {
        Self {
            default: Some(text.into()),
            ..self
        }
    }

    /// Only the baseline file sets this key. An update that names it is refused.
    #[must_use]
    pub fn restart_only(self) -> Self {
        Self {
            dynamic: false,
            ..self
        }
    }

    pub(super) fn finish(self, scope: Scope, description: &str) -> KeyInfo {
        let Rule {
            form,
            exportable,
            parse,
            absent,
        } = self.rule;
        let parse: Arc<Parser<Parsed>> =
            Arc::new(Box::new(move |text| parse(text).map(Parsed::new)));
        let fallback = match &self.default {
            Some(text) => parse(text).map_err(|cause| format!("its default {cause}")),
            None => absent
                .map(Parsed::new)
                .ok_or_else(|| "it needs a default or an optional rule".into()),
        };
        let default = self.default.zip(fallback.clone().ok());
        KeyInfo(Arc::new(Spec {
            slot: slot_of(scope, &self.name),
            name: self.name.into(),
            scope,
            description: one_line(description),
            dynamic: self.dynamic,
            default: default.map(|(text, parsed)| Value {
                text: text.into(),
                parsed,
            }),
            form,
            exportable,
            parse,
            fallback,
        }))
    }
}

/// Numbers names across the process, so that a read indexes a table instead of hashing a name.
fn slot_of(scope: Scope, name: &str) -> u32 {
    static SLOTS: Mutex<BTreeMap<(Scope, String), u32>> = Mutex::new(BTreeMap::new());
    let mut slots = lock(&SLOTS);
    let next = slots.len() as u32;
    *slots.entry((scope, name.to_owned())).or_insert(next)
}

/// What a catalog knows of a key.
#[derive(Clone)]
pub struct KeyInfo(pub(super) Arc<Spec>);

#[derive(Clone)]
pub(super) struct Spec {
    name: Arc<str>,
    scope: Scope,
    slot: u32,
    description: String,
    dynamic: bool,
    default: Option<Value>,
    pub form: Form,
    pub exportable: bool,
    parse: Arc<Parser<Parsed>>,
    /// What the key reads as when nothing sets it, or why the declaration is unusable.
    pub fallback: Result<Parsed, String>,
}

impl KeyInfo {
    /// The name on the wire.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Whether the key is app-wide or per sensor.
    pub fn scope(&self) -> Scope {
        self.0.scope
    }

    /// What the key does.
    pub fn description(&self) -> &str {
        &self.0.description
    }

    /// The text that stands when nothing sets the key.
    pub fn default(&self) -> Option<&str> {
        self.0.default.as_ref().map(|value| &*value.text)
    }

    /// Whether an update may change the key.
    pub fn is_dynamic(&self) -> bool {
        self.0.dynamic
    }

    /// The rule in a few words, such as `int >= 1`.
    pub fn rule(&self) -> String {
        self.0.form.to_string()
    }

    /// A name in a baseline that no catalog has. It holds any text, and has no typed read.
    pub(crate) fn undeclared(scope: Scope, name: &str) -> Self {
        Self(Arc::new(Spec {
            name: name.into(),
            scope,
            slot: u32::MAX,
            description: String::new(),
            dynamic: false,
            default: None,
            form: Form::Text {},
            exportable: true,
            parse: Arc::new(Box::new(|_| Ok(Parsed::Absent))),
            fallback: Ok(Parsed::Absent),
        }))
    }

    pub(super) fn with_description(&self, description: &str) -> Self {
        Self(Arc::new(Spec {
            description: one_line(description),
            ..Spec::clone(&self.0)
        }))
    }

    pub(crate) fn shared_name(&self) -> &Arc<str> {
        &self.0.name
    }

    pub(crate) fn slot(&self) -> u32 {
        self.0.slot
    }

    pub(crate) fn form(&self) -> &Form {
        &self.0.form
    }

    pub(crate) fn fallback(&self) -> Parsed {
        self.0.fallback.clone().unwrap_or(Parsed::Absent)
    }

    pub(crate) fn default_value(&self) -> Option<&Value> {
        self.0.default.as_ref()
    }

    /// The last rung of the ladder. An `Err` holds the rule that the text breaks.
    pub(crate) fn parse(&self, text: &str) -> Result<Value, String> {
        if text.len() > limits::VALUE_BYTES {
            return Err(format!("must be at most {} bytes", limits::VALUE_BYTES));
        }
        Ok(Value {
            parsed: (self.0.parse)(text)?,
            text: text.into(),
        })
    }
}

impl fmt::Debug for KeyInfo {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "KeyInfo({} {}: {})",
            self.0.scope, self.0.name, self.0.form
        )
    }
}

/// What both kinds of handle hold. It is built at first use, because a static cannot allocate.
pub(crate) struct Handle<T> {
    scope: Scope,
    description: &'static str,
    declare: fn() -> Key<T>,
    /// The slot is repeated here to save a read one pointer.
    built: OnceLock<(u32, KeyInfo)>,
}

impl<T: PartialEq + Send + Sync + 'static> Handle<T> {
    #[inline]
    fn built(&self) -> &(u32, KeyInfo) {
        self.built.get_or_init(|| {
            let info = (self.declare)().finish(self.scope, self.description);
            (info.slot(), info)
        })
    }

    #[inline]
    pub fn slot(&self) -> u32 {
        self.built().0
    }

    /// The read of a key that the catalog lacks, or has with another type.
    #[cold]
    pub fn outside_catalog(&self, catalog: &Catalog) -> &T {
        let spec = &self.built().1.0;
        catalog.mistakes().note(&spec.name, || {
            format!(
                "the key {} is read, but the config's catalog lacks it or has it with another \
                 type, so it stays at its default",
                quote(&spec.name)
            )
        });
        match spec.fallback.as_ref().map(Parsed::get) {
            Ok(Some(value)) => value,
            // No input leads here: `Catalog::with` refuses such a declaration.
            other => panic!(
                "key {} is badly declared: {}",
                spec.name,
                other.err().map_or("", |cause| cause)
            ),
        }
    }
}

macro_rules! handle {
    ($(#[$meta:meta])* $name:ident, $scope:expr) => {
        $(#[$meta])*
        pub struct $name<T>(pub(crate) Handle<T>);

        impl<T: PartialEq + Send + Sync + 'static> $name<T> {
            #[doc(hidden)]
            pub const fn new(description: &'static str, declare: fn() -> Key<T>) -> Self {
                Self(Handle { scope: $scope, description, declare, built: OnceLock::new() })
            }

            /// The key's name, rule, default and description.
            pub fn info(&self) -> &KeyInfo {
                &self.0.built().1
            }
        }

        impl<T: PartialEq + Send + Sync + 'static> AsRef<str> for $name<T> {
            fn as_ref(&self) -> &str {
                self.info().name()
            }
        }

        impl<T: PartialEq + Send + Sync + 'static> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                self.info().fmt(f)
            }
        }
    };
}

handle!(
    /// Reads an app-wide key as a `T`, through [`Snapshot::get`](crate::Snapshot::get).
    AppKey,
    Scope::App
);
handle!(
    /// Reads a per-sensor key as a `T`, through [`Sensor::get`](crate::Sensor::get).
    SensorKey,
    Scope::Sensor
);
