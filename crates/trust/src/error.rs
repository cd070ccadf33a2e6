//! What can be wrong with a trust file or a name.

use std::ops::Range;

use crate::names::lookalike;

/// A mistake in a trust file. The message names the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct TrustError {
    line: usize,
    message: String,
}

impl TrustError {
    pub(crate) fn at(text: &str, span: Range<usize>, message: impl Into<String>) -> Self {
        let line = 1 + text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        Self { line, message: message.into() }
    }

    /// The line of the mistake, counted from 1.
    pub fn line(&self) -> usize {
        self.line
    }
}

/// Why `text` is not TOML, with the fix where a word processor or a web page is to blame.
pub fn toml_mistake(text: &str, error: &toml::de::Error) -> TrustError {
    let mistake = TrustError::at(text, error.span().unwrap_or(0..0), "");
    let line = text.lines().nth(mistake.line - 1).unwrap_or_default();
    let message = match line.chars().find_map(|c| Some((c, lookalike(c)?))) {
        Some((character, hint)) => format!("TOML cannot read {character:?}; {hint}"),
        None if line.starts_with("```") => "this is a Markdown fence; remove it".to_owned(),
        None => format!("this is not valid TOML: {}", error.message().escape_debug()),
    };
    TrustError { message: message.replace("\\\"", "\"").replace("\\'", "'"), ..mistake }
}

/// A name that is none of the cluster's.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("there is no node {name:?}; {hint}")]
pub struct UnknownNode {
    pub(crate) name: String,
    pub(crate) hint: String,
}

/// A mistake in an expression that stands alone. The message names the cause and the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ExpressionError(pub(crate) String);
