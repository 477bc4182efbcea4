//! The macro with which every map of settings is declared.

/// Declares a map of settings, with a default for every field or for none.
macro_rules! section {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $field:ident: $type:ty = $default:expr,)* }) => {
        section!(@declare #[serde(default)] $(#[$doc])* $name { $($(#[$about])* $field: $type,)* });

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }
    };
    ($(@declare)? $(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $field:ident: $type:ty,)* }) => {
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
        #[serde(rename_all = "kebab-case", deny_unknown_fields)]
        $(#[$doc])*
        pub struct $name {
            $($(#[$about])* pub $field: $type,)*
        }
    };
}
pub(super) use section;
