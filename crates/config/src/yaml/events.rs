//! A safe owner of libyaml's parser, which hands out a document one event at a time.
//!
//! The safe wrappers of libyaml keep all of a document's events, at about 200 bytes a value.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char};
use std::mem::MaybeUninit;

/// Why a text is not a document.
pub(super) struct SyntaxError {
    pub(super) line: u32,
    pub(super) cause: String,
}

pub(super) struct Event<'a> {
    pub(super) kind: Kind<'a>,
    /// Counting from 1.
    pub(super) line: u32,
    /// The anchor that the value has, or that an alias refers to.
    pub(super) anchor: Option<&'a str>,
    pub(super) tag: Option<&'a str>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind<'a> {
    Scalar {
        text: &'a str,
        is_plain: bool,
    },
    Alias,
    ListStart,
    SectionStart,
    /// Of a list, a section or the text.
    End,
}

pub(super) struct Parser<'a> {
    text: &'a str,
    /// From a `Box`. It points to itself, and so may not move.
    parser: *mut unsafe_libyaml::yaml_parser_t,
    /// It owns the strings of the last [`Event`].
    event: unsafe_libyaml::yaml_event_t,
}

impl<'a> Parser<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        let parser = Box::into_raw(Box::<unsafe_libyaml::yaml_parser_t>::new_uninit()).cast();
        // SAFETY: The first call fills in the whole parser, and `text` outlives it. An event of zeros is
        // libyaml's own empty one.
        let event = unsafe {
            assert!(
                unsafe_libyaml::yaml_parser_initialize(parser).ok,
                "it fails only without memory"
            );
            unsafe_libyaml::yaml_parser_set_encoding(parser, unsafe_libyaml::YAML_UTF8_ENCODING);
            unsafe_libyaml::yaml_parser_set_input_string(parser, text.as_ptr(), text.len() as u64);
            MaybeUninit::zeroed().assume_init()
        };
        Self { text, parser, event }
    }

    /// The starts and ends of documents are passed over, so their roots follow one another.
    pub(super) fn next(&mut self) -> Result<Event<'_>, SyntaxError> {
        // SAFETY: The parser and the event are initialised. The member of the union that is read is the one that
        // the event's type names. Its strings stay until the event is deleted, which takes `&mut self`.
        unsafe {
            let (kind, anchor, tag) = loop {
                unsafe_libyaml::yaml_event_delete(&raw mut self.event);
                if unsafe_libyaml::yaml_parser_parse(self.parser, &raw mut self.event).fail {
                    return Err(self.error());
                }
                let (data, none) = (&self.event.data, std::ptr::null_mut());
                break match self.event.type_ {
                    unsafe_libyaml::YAML_SCALAR_EVENT => {
                        let it = data.scalar;
                        let bytes = std::slice::from_raw_parts(it.value, it.length as usize);
                        let text = str::from_utf8(bytes).unwrap_or_default();
                        let is_plain = it.style == unsafe_libyaml::YAML_PLAIN_SCALAR_STYLE;
                        (Kind::Scalar { text, is_plain }, it.anchor, it.tag)
                    }
                    unsafe_libyaml::YAML_ALIAS_EVENT => (Kind::Alias, data.alias.anchor, none),
                    unsafe_libyaml::YAML_SEQUENCE_START_EVENT => {
                        (Kind::ListStart, data.sequence_start.anchor, data.sequence_start.tag)
                    }
                    unsafe_libyaml::YAML_MAPPING_START_EVENT => {
                        (Kind::SectionStart, data.mapping_start.anchor, data.mapping_start.tag)
                    }
                    unsafe_libyaml::YAML_STREAM_START_EVENT
                    | unsafe_libyaml::YAML_DOCUMENT_START_EVENT
                    | unsafe_libyaml::YAML_DOCUMENT_END_EVENT => continue,
                    _ => (Kind::End, none, none),
                };
            };
            let line = self.event.start_mark.line as u32 + 1;
            Ok(Event { kind, line, anchor: string(anchor.cast()), tag: string(tag.cast()) })
        }
    }

    fn error(&self) -> SyntaxError {
        // SAFETY: The parser is initialised, and its messages are null or static strings.
        let (parser, problem, context) = unsafe {
            let parser = &*self.parser;
            (parser, string(parser.problem.cast()), string(parser.context.cast()))
        };
        let problem = problem.unwrap_or("it cannot be read");
        if parser.error == unsafe_libyaml::YAML_READER_ERROR {
            let before = self.text.bytes().take(parser.problem_offset as usize);
            let line = before.filter(|&byte| byte == b'\n').count() as u32 + 1;
            return SyntaxError { line, cause: problem.into() };
        }
        let place = |at: unsafe_libyaml::yaml_mark_t| {
            format!("at line {} column {}", at.line + 1, at.column + 1)
        };
        let context = context.map(|it| format!(", {it} {}", place(parser.context_mark)));
        SyntaxError {
            line: parser.problem_mark.line as u32 + 1,
            cause: format!(
                "{problem} {}{}",
                place(parser.problem_mark),
                context.unwrap_or_default()
            ),
        }
    }
}

impl Drop for Parser<'_> {
    fn drop(&mut self) {
        // SAFETY: Both are initialised and are not used again, and the parser has come from a `Box`.
        unsafe {
            unsafe_libyaml::yaml_event_delete(&raw mut self.event);
            unsafe_libyaml::yaml_parser_delete(self.parser);
            drop(Box::from_raw(self.parser));
        }
    }
}

/// # Safety
///
/// `start` is null, or points to bytes that end with a zero and live for `'a`.
unsafe fn string<'a>(start: *const c_char) -> Option<&'a str> {
    // SAFETY: The caller has promised it.
    (!start.is_null()).then(|| unsafe { CStr::from_ptr(start) }.to_str().unwrap_or("!"))
}
