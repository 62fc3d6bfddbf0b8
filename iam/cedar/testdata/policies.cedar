@id("finance-uses-billing")
permit (principal in Group::"finance", action == Action::"agent", resource in Workspace::"default")
when { resource.flow like "bill_*" };

@id("admins")
permit (principal in Role::"admin", action, resource)
when { principal.idp == "local" };

@id("no-admins-at-the-edge")
forbid (principal, action == Action::"users:admin", resource is System)
when { context.gateway == "edge" };

@id("not-in-vault")
forbid (principal, action == Action::"users:write", resource)
when { context.parameters.workspace == "vault" };

permit (principal == User::"https://idp.test#u#1", action == Action::"audit:read", resource == System::"system");

permit (principal, action == Action::"tasks:read", resource == Workspace::"default")
when { principal.email like "*@example.org" || principal.groups.contains("staff") };

@id("typo")
permit (principal, action == Action::"metrics:read", resource) when { principal.mail == "" };
