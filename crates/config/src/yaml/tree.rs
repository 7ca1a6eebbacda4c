//! The values of a document, built within a limit on what aliases may expand to.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fmt;

use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error, IgnoredAny, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::text::MAX_VALUES;

/// What aliases may add, counted in values. Long text counts as several.
const ALLOWANCE: usize = 4_000_000;
/// No section has nearly so many.
const MAX_KEYS: usize = 256;
/// The keys whose values count as they are spelt, though YAML would read `0x10` or `1.50` as a number.
const VERBATIM: [&str; 2] = ["key", "xtr_id"];

/// A number or a flag is kept as its text, so that quotes make no difference.
#[derive(Debug)]
pub(super) enum Value {
    Null,
    Text(Box<str>),
    List(Box<[Value]>),
    Section(Box<[(Value, Value)]>),
    /// Something after a `!`.
    Tagged,
}

impl Value {
    pub(super) fn as_str(&self) -> Option<&str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub(super) fn entries(&self) -> &[(Self, Self)] {
        if let Self::Section(entries) = self { entries } else { &[] }
    }

    /// Reads a YAML document.
    pub(super) fn of_yaml(text: &str) -> Result<Self, serde_yaml::Error> {
        let read = |pass: &Pass| pass.root().deserialize(serde_yaml::Deserializer::from_str(text));
        let first = Pass::new(text.len(), BTreeSet::new());
        let root = read(&first)?;
        // The spelling of a number is to be had only by asking for text, before knowing what comes.
        match first.numbers.take() {
            numbers if numbers.is_empty() => Ok(root),
            numbers => {
                drop(root);
                read(&Pass::new(text.len(), numbers))
            }
        }
    }

    /// Reads any other.
    pub(super) fn of<'de, D: Deserializer<'de>>(document: D) -> Result<Self, D::Error> {
        Pass::new(0, BTreeSet::new()).root().deserialize(document)
    }
}

/// One reading of a document.
struct Pass {
    budget: Cell<usize>,
    /// How many values it has begun.
    count: Cell<usize>,
    /// By that count, the values of [`VERBATIM`] keys that look like numbers or flags.
    numbers: RefCell<BTreeSet<usize>>,
}

impl Pass {
    fn new(len: usize, numbers: BTreeSet<usize>) -> Self {
        Self {
            budget: MAX_VALUES.min(len + ALLOWANCE).into(),
            count: 0.into(),
            numbers: numbers.into(),
        }
    }

    fn root(&self) -> Builder<'_> {
        Builder { pass: self, siblings: &[], is_verbatim: false }
    }

    fn spend<E: Error>(&self, cost: usize) -> Result<(), E> {
        let left = self.budget.get().checked_sub(cost);
        left.map(|left| self.budget.set(left))
            .ok_or_else(|| E::custom("its aliases expand too far"))
    }
}

/// Builds one value. An error that it raises gets that value's line.
#[derive(Clone, Copy)]
struct Builder<'a> {
    pass: &'a Pass,
    /// For a key, the entries before it.
    siblings: &'a [(Value, Value)],
    is_verbatim: bool,
}

impl Builder<'_> {
    fn number<E: Error>(self, number: impl ToString) -> Result<Value, E> {
        self.pass.numbers.borrow_mut().extend(self.is_verbatim.then(|| self.pass.count.get()));
        self.visit_str(&number.to_string())
    }
}

impl<'de> DeserializeSeed<'de> for Builder<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        self.pass.spend(1)?;
        self.pass.count.update(|count| count + 1);
        let is_number =
            self.is_verbatim && self.pass.numbers.borrow().contains(&self.pass.count.get());
        if is_number {
            deserializer.deserialize_str(self)
        } else {
            deserializer.deserialize_any(self)
        }
    }
}

macro_rules! numbers {
    ($($visit:ident($type:ty)),*) => {
        $(fn $visit<E: Error>(self, number: $type) -> Result<Value, E> { self.number(number) })*
    };
}

impl<'de> Visitor<'de> for Builder<'_> {
    type Value = Value;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a value")
    }

    numbers!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_i128(i128), visit_u128(u128));

    fn visit_f64<E: Error>(self, number: f64) -> Result<Value, E> {
        self.number(serde_yaml::Number::from(number))
    }

    fn visit_unit<E: Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E: Error>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Value, E> {
        if self.siblings.iter().any(|(key, _)| key.as_str() == Some(text)) {
            return Err(E::custom(format_args!("the key {text:?} is given twice")));
        }
        self.pass.spend(text.len() / 16).map(|()| Value::Text(text.into()))
    }

    fn visit_enum<A: EnumAccess<'de>>(self, tagged: A) -> Result<Value, A::Error> {
        tagged.variant::<IgnoredAny>()?.1.newtype_variant().map(|IgnoredAny| Value::Tagged)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let items = std::iter::from_fn(|| access.next_element_seed(self.pass.root()).transpose());
        items.collect::<Result<_, _>>().map(Value::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let (plain, mut entries, mut merged) = (self.pass.root(), Vec::new(), Vec::new());
        while let Some(key) = access.next_key_seed(Builder { siblings: &entries, ..plain })? {
            let is_verbatim = key.as_str().is_some_and(|key| VERBATIM.contains(&key));
            match (key.as_str(), access.next_value_seed(Builder { is_verbatim, ..plain })?) {
                (Some("<<"), Value::List(sections)) => merged.extend(sections),
                (Some("<<"), section) => merged.push(section),
                (_, value) => add(&mut entries, (key, value))?,
            }
        }
        for section in merged {
            let Value::Section(inherited) = section else {
                return Err(Error::custom("`<<` takes keys with values, or a list of such"));
            };
            for entry in inherited {
                if entries.iter().all(|(key, _)| key.as_str() != entry.0.as_str()) {
                    add(&mut entries, entry)?;
                }
            }
        }
        Ok(Value::Section(entries.into()))
    }
}

fn add<E: Error>(entries: &mut Vec<(Value, Value)>, entry: (Value, Value)) -> Result<(), E> {
    entries.push(entry);
    if entries.len() > MAX_KEYS {
        Err(E::custom(format_args!("a section has over {MAX_KEYS} keys")))
    } else {
        Ok(())
    }
}
