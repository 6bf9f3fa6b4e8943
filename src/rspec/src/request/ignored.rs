//! Warns about the elements that the parser ignored.

use super::Role;
use crate::namespaces::{DELAY, EMULAB, SHARED_VLAN, TESSERA, USER};
use crate::text::excerpt;
use crate::warning::{Warning, Warnings};
use crate::xml::Element;

/// Substrings of the namespaces that hold an editor's layout, a lab's notes or a manifest's
/// metadata.
const DECORATIONS: [&str; 13] = [
    "/ext/jacks/",
    "/ext/flack/",
    "/ext/history/",
    "/ext/client/",
    "/ext/jfed/",
    "/ext/apt-tour/",
    "/ext/profile-parameters/",
    "/ext/site-info/",
    "/ext/slice_info/",
    "/ext/sliver_info/",
    "/RspecExtensions/sliver-info/",
    "/1999/xhtml",
    "/proxy/1.0",
];

/// Emulab's elements that describe a past sliver, or choose how its switches carry a link.
const EMULAB_NO_EFFECT: [&str; 8] = [
    "vnode",
    "console",
    "recovery",
    "imageable",
    "best_effort",
    "vlan_tagging",
    "link_multiplexing",
    "interswitch",
];

pub fn report(root: &Element, roles: &[Role], warnings: &mut Warnings) {
    for (child, role) in root.children.iter().zip(roles) {
        let is_elsewhere = *role == Role::PassThrough && (child.is("node") || child.is("link"));
        if !is_elsewhere {
            visit(root, child, warnings);
        }
    }
}

fn visit(parent: &Element, element: &Element, warnings: &mut Warnings) {
    let name = element.name.as_str();
    match element.extension_uri() {
        Some(_) if is_supported(&parent.name, element) => {}
        Some(uri) => warnings.add(about_extension(uri, element)),
        None if matches!(name, "component_hop" | "login") => {}
        None if is_known(&parent.name, name) => {
            element
                .children
                .iter()
                .for_each(|child| visit(element, child, warnings));
        }
        None => warnings.add(Warning::UnknownElement {
            parent: parent.name.clone(),
            element: excerpt(name),
        }),
    }
}

fn about_extension(uri: &str, element: &Element) -> Warning {
    let namespace = excerpt(uri);
    if element.is_in(EMULAB, "link_attribute") {
        Warning::LinkAttribute {
            key: excerpt(element.get("key").unwrap_or_default()),
        }
    } else if DECORATIONS.iter().any(|part| uri.contains(part)) {
        Warning::Decoration { namespace }
    } else {
        Warning::Unsupported {
            namespace,
            element: excerpt(&element.name),
        }
    }
}

fn is_supported(parent: &str, element: &Element) -> bool {
    let is = |extension, name| element.is_in(extension, name);
    EMULAB_NO_EFFECT.iter().any(|name| is(EMULAB, name))
        || match parent {
            "node" => is(EMULAB, "xen") || is(EMULAB, "blockstore") || is(TESSERA, "volume"),
            "sliver_type" => is(EMULAB, "xen") || is(DELAY, "sliver_type_shaping"),
            "services" => is(USER, "services_user"),
            "link" => {
                is(SHARED_VLAN, "link_shared_vlan")
                    || is(EMULAB, "link_attribute") && element.get("key") == Some("nomac_learning")
            }
            _ => false,
        }
}

fn is_known(parent: &str, name: &str) -> bool {
    matches!(
        (parent, name),
        ("rspec", "node" | "link")
            | (
                "node",
                "interface"
                    | "services"
                    | "sliver_type"
                    | "node_type"
                    | "location"
                    | "host"
                    | "available"
            )
            | ("node" | "sliver_type", "disk_image" | "hardware_type")
            | ("interface", "ip" | "host")
            | ("services", "install" | "execute")
            | (
                "link",
                "interface_ref" | "property" | "link_type" | "component_manager"
            )
            | ("link", "bandwidth" | "latency" | "packet_loss")
    )
}
