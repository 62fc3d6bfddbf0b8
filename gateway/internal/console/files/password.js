// Changes the signed-in user's own password.

import { post } from "./api.js";
import { ask, toast } from "./dialogs.js";
import { field } from "./forms.js";

export function changePassword(text) {
  ask({ title: "Change your password", text, submit: "Change password" }, async (values) => {
    await post("auth/change-password", values, { checksPassword: true }).catch((error) => {
      if (error.status === 401) error.message = "The current password is wrong.";
      throw error;
    });
    toast("Your password is changed.");
  },
  field("Current password", { name: "current_password", type: "password", autocomplete: "current-password" }, "Leave it empty if you have none yet."),
  field("New password", { name: "new_password", type: "password", required: true, minlength: 8, autocomplete: "new-password" }, "At least 8 characters."));
}
