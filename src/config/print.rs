//! Writes settings back as YAML.

use super::error::Error;
use super::settings::Config;

impl Config {
    /// The settings as a file that gives the same settings.
    pub fn to_yaml(&self) -> Result<String, Error> {
        fn drop_unset(value: &mut serde_yaml::Value) {
            if let Some(map) = value.as_mapping_mut() {
                map.retain(|_, value| !value.is_null());
                map.values_mut().for_each(drop_unset);
            }
            value.as_sequence_mut().into_iter().flatten().for_each(drop_unset);
        }
        let text = serde_yaml::to_value(self).and_then(|mut value| {
            drop_unset(&mut value);
            serde_yaml::to_string(&value)
        });
        text.map_err(|cause| Error::new(None, None, &format!("cannot print the settings: {cause}")))
    }
}
