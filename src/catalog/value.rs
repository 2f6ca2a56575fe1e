//! A value in both of its forms: the text that was sent, and what it parsed to.

use std::{any::Any, sync::Arc};

#[derive(Clone)]
pub(crate) struct Value {
    pub text: Arc<str>,
    pub parsed: Parsed,
}

/// The common types are held inline, so that reading one takes neither a pointer nor a virtual
/// call.
#[derive(Clone)]
pub(crate) enum Parsed {
    /// The key is in no catalog, or has no default.
    Absent,
    Bool(bool),
    Unsigned(u64),
    Float(f64),
    Other(Arc<Boxed>),
}

/// Behind a thin pointer, which keeps [`Parsed`] at two words.
pub(crate) struct Boxed {
    value: Box<dyn Any + Send + Sync>,
    equals: fn(&dyn Any, &dyn Any) -> bool,
}

impl Parsed {
    pub fn new<T: PartialEq + Send + Sync + 'static>(value: T) -> Self {
        let any: &dyn Any = &value;
        if let Some(&value) = any.downcast_ref() {
            Self::Bool(value)
        } else if let Some(&value) = any.downcast_ref() {
            Self::Unsigned(value)
        } else if let Some(&value) = any.downcast_ref() {
            Self::Float(value)
        } else {
            let equals = |a: &dyn Any, b: &dyn Any| a.downcast_ref::<T>() == b.downcast_ref::<T>();
            Self::Other(Arc::new(Boxed {
                value: Box::new(value),
                equals,
            }))
        }
    }

    /// The compiler decides each inline downcast, which leaves one test of the tag.
    #[inline]
    pub fn get<T: 'static>(&self) -> Option<&T> {
        let inline = [false.type_id(), 0u64.type_id(), 0f64.type_id()]
            .contains(&std::any::TypeId::of::<T>());
        match self {
            Self::Bool(value) => (value as &dyn Any).downcast_ref(),
            Self::Unsigned(value) => (value as &dyn Any).downcast_ref(),
            Self::Float(value) => (value as &dyn Any).downcast_ref(),
            Self::Other(boxed) if !inline => boxed.value.downcast_ref(),
            _ => None,
        }
    }
}

impl Value {
    /// Whether a reader would get the same from both: `"5"` and `" 5 "` mean the same.
    pub fn means_the_same(&self, other: &Self) -> bool {
        self.text == other.text
            || match (&self.parsed, &other.parsed) {
                (Parsed::Bool(a), Parsed::Bool(b)) => a == b,
                (Parsed::Unsigned(a), Parsed::Unsigned(b)) => a == b,
                (Parsed::Float(a), Parsed::Float(b)) => a == b,
                (Parsed::Other(a), Parsed::Other(b)) => (a.equals)(&*a.value, &*b.value),
                _ => false,
            }
    }
}
