//! From any other format to a tree, by way of `serde`. Its values have no lines.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::tree::{Shape, Tree, Value};

/// Adds one value to the tree.
pub(super) struct Seed<'a>(pub(super) &'a mut Tree);

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        deserializer.deserialize_any(self).map(|shape| Value { shape, line: 0 })
    }
}

macro_rules! as_text {
    ($($visit:ident($type:ty)),*) => {
        $(fn $visit<E: Error>(self, value: $type) -> Result<Shape, E> { self.visit_str(&value.to_string()) })*
    };
}

impl<'de> Visitor<'de> for Seed<'_> {
    type Value = Shape;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a value")
    }

    as_text!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64));

    fn visit_unit<E: Error>(self) -> Result<Shape, E> {
        Ok(Shape::Null)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Shape, E> {
        Ok(self.0.add_text(text))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Shape, A::Error> {
        let items = std::iter::from_fn(|| access.next_element_seed(Seed(self.0)).transpose());
        let items = items.collect::<Result<Vec<_>, _>>()?;
        Ok(Shape::List(self.0.add_values(&items)))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Shape, A::Error> {
        let mut entries = Vec::new();
        while let Some(key) = access.next_key_seed(Seed(self.0))? {
            self.0.check_key(&entries, &key).map_err(Error::custom)?;
            entries.extend([key, access.next_value_seed(Seed(self.0))?]);
        }
        Ok(Shape::Section(self.0.add_values(&entries)))
    }
}
