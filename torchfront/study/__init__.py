"""The paper's numerical study, as run by ``torchfront bench``."""
